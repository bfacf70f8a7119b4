// A candidate and its host, on a cut-out of the deep stacks.
"use strict";

const HOST_RING_PX = 16;

async function loadCutout(key) {
  if (!RUN.cutouts[key]) return null;
  const picture = await loadPicture(RUN.cutouts[key].path);
  if (!picture.naturalWidth) sayOutdated();
  return picture.naturalWidth ? { ...RUN.cutouts[key], picture } : null;
}

function drawCutout(source, cutout) {
  byId("host-figure").hidden = !cutout;
  if (!cutout) return;
  const { picture, bands, box: [x0, , x1, y1] } = cutout;
  const [canvas, size] = [byId("host"), LARGE_STAMP_PX];
  const zoom = size / (x1 - x0);
  const place = ({ x, y }) => [(x - x0 + 0.5) * zoom, (y1 - 0.5 - y) * zoom];
  canvas.width = canvas.height = size;
  const pen = canvas.getContext("2d");
  pen.drawImage(picture, 0, 0, size, size);
  drawTicks(pen, ...place(source), 0.06 * size);
  if (source.host) {
    Object.assign(pen, { strokeStyle: "#ff4fd8", lineWidth: 4 });
    pen.arc(...place(source.host), HOST_RING_PX, 0, 2 * Math.PI);
    pen.stroke();
  }
  drawCompass(pen, source.compass, { width: size, height: size, zoom, type: 36 });
  byId("host-name").textContent = `Stack in ${bands.join(", ")}${source.host ? "; ○ host" : ""}`;
}
