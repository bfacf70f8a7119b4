// A source's file, and the stamps in it: the strip of all epochs, and the large ones that blink.
"use strict";

const LARGE_STAMP_PX = 520;
const EPOCH_NUMBERS = new Map(RUN.epochs.map((epoch) => [epoch.id, epoch.epoch]));

// Each file of report/sources calls this.
function receiveSource(key, version, bands) {
  if (RUN.versions[key] === version) document.currentScript.bands = bands;
}

// A file names its epochs by their identifiers, since it outlasts their numbers.
function numberEpochs(band) {
  const number = (id) => EPOCH_NUMBERS.get(id) ?? 0;
  const { epochs, templates, strongest } = band.stamps;
  Object.assign(band.stamps, { epochs: epochs.map(number), templates: templates.map(number), strongest: number(strongest) });
  band.epochs &&= band.epochs.map(number);
}

// The bands of a source, with their sheets decoded; none if it has no file, or one of another run.
async function loadSource(key) {
  if (!RUN.versions[key]) return [];
  const script = html("script", { src: `report/sources/${key}.js?${RUN.versions[key]}` });
  await new Promise((resolve) => {
    script.onload = script.onerror = resolve;
    document.head.append(script);
  });
  script.remove();
  if (!script.bands) sayOutdated();
  for (const band of script.bands ?? []) {
    numberEpochs(band);
    band.stamps.picture = await loadPicture(band.stamps.sheet);
  }
  return script.bands ?? [];
}

function loadPicture(src) {
  const picture = html("img", { src });
  return new Promise((resolve) => (picture.onload = picture.onerror = () => resolve(picture)));
}

function pointFlags(band, epoch) {
  return band.flags ? flagsOf(band.flags[band.epochs.indexOf(epoch)], RUN.pointFlags) : [];
}

function drawStrip(band, choose) {
  const { size, picture, epochs } = band.stamps;
  const cells = epochs.map((epoch, n) => {
    const canvas = html("canvas", { width: size, height: 2 * size + 1 });
    for (const side of [0, 1]) {
      canvas.getContext("2d").drawImage(picture, side * size, n * size, size, size, 0, side * (size + 1), size, size);
    }
    const flags = pointFlags(band, epoch).map((flag) => flag.meaning);
    const title = [epochOf(epoch).name, ...flags].join("\n");
    const attributes = { class: flags.length ? "flagged" : "", "data-epoch": epoch, title, click: () => choose(epoch) };
    return html("div", attributes, canvas, flags.length ? `${epoch} ⚑` : epoch);
  });
  byId("stamps").replaceChildren(...cells);
  const explain = (flag) => {
    const own = epochs.filter((epoch) => pointFlags(band, epoch).includes(flag));
    return own.length ? [html("p", { class: "note" }, chip(`⚑ ${own.join(", ")}`), flag.meaning)] : [];
  };
  byId("point-flags").replaceChildren(...RUN.pointFlags.flatMap(explain));
}

function drawLargeStamp(canvas, { size, picture }, side, n, compass) {
  canvas.width = canvas.height = LARGE_STAMP_PX;
  const pen = canvas.getContext("2d");
  pen.imageSmoothingEnabled = false;
  if (n < 0) return;
  pen.drawImage(picture, side * size, n * size, size, size, 0, 0, LARGE_STAMP_PX, LARGE_STAMP_PX);
  if (compass !== undefined) drawCompass(pen, compass, { width: LARGE_STAMP_PX, height: LARGE_STAMP_PX, zoom: LARGE_STAMP_PX / size, type: 44 });
  drawTicks(pen, LARGE_STAMP_PX / 2, LARGE_STAMP_PX / 2, 0.22 * LARGE_STAMP_PX);
}

// Four ticks point at the source, and leave it clear.
function drawTicks(pen, x, y, gap) {
  pen.save();
  pen.translate(x, y);
  pen.fillStyle = "#3fd0ff";
  for (let turn = 0; turn < 4; turn++) {
    pen.fillRect(gap, -2, 0.08 * LARGE_STAMP_PX, 4);
    pen.rotate(Math.PI / 2);
  }
  pen.restore();
}

// `reading` is the point of the light curve in words, if there is one.
function drawBlinker(band, number, compass, reading) {
  const { stamps } = band;
  const [n, epoch] = [stamps.epochs.indexOf(number), epochOf(number)];
  drawLargeStamp(byId("image"), stamps, 0, n, compass ?? null);
  drawLargeStamp(byId("template-image"), stamps, 0, stamps.epochs.indexOf(stamps.templates[n]));
  drawLargeStamp(byId("difference"), stamps, 1, n);
  Object.assign(byId("epoch"), { max: stamps.epochs.length - 1, value: n });
  byId("epoch-name").textContent = `Epoch ${number}`;
  byId("template-name").textContent = stamps.templates[n] ? `Template: ${stamps.templates[n]}` : "No template";
  byId("difference-name").textContent = stamps.templates[n] ? "Difference" : "No difference";
  const seeing = `seeing ${known(epoch.seeing) ? `${fixed(epoch.seeing, 2)}″` : `${fixed(epoch.seeing_px, 1)} px`}`;
  const lines = [known(epoch.mjd) && atMinute(epoch.mjd), reading, `${epoch.name}, band ${epoch.band}, ${seeing}`];
  const flags = pointFlags(band, number).map((flag) => chip(flag.name, { title: flag.meaning }));
  byId("epoch-note").replaceChildren(...lines.filter(Boolean).map((line) => html("div", { title: line }, line)), ...flags);
}
