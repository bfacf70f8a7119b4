// The deep image with the sources on it. A click opens a source.
"use strict";

const MARKER_COLOURS = { "": "#3fd0ff", real: "#46e08a", bogus: "#ff6b5e", rejected: "#ffa630" };
const PICK_PX = 10;
const MOST_LABELS = 80;
const LABEL_PX = 12;
const ZOOM_STEP = 1.25;
// (x, y) is the grid position in the middle of the canvas, and `zoom` is in screen pixels per grid pixel.
const sky = { view: null, x: 0, y: 0, zoom: 1, wholeZoom: 1, width: 0, height: 0 };

function openView(index) {
  const before = sky.view;
  sky.view = RUN.views[index];
  byId("view").value = index;
  for (const tile of sky.view.tiles) tile.picture ??= html("img", { src: tile.path, load: drawField, error: sayOutdated });
  if (before?.field === sky.view.field) return drawField();
  drawOverview(sky.view.field);
  showWholeField();
}

// In that band, if the field has it.
function openField(field, band = sky.view?.band) {
  const views = RUN.views.filter((view) => view.field === field);
  openView(RUN.views.indexOf(views.find((view) => view.band === band) ?? views[0]));
}

function showWholeField() {
  const edges = (side) => sky.view.tiles.map((tile) => tile.box[side]);
  const [x0, y0, x1, y1] = [smallest(edges(0)), smallest(edges(1)), largest(edges(2)), largest(edges(3))];
  const zoom = 0.98 * Math.min(byId("field").clientWidth / (x1 - x0), byId("field").clientHeight / (y1 - y0));
  Object.assign(sky, { x: (x0 + x1) / 2, y: (y0 + y1) / 2, zoom, wholeZoom: zoom });
  drawField();
}

function centreOn(source) {
  openField(source.field, source.band);
  byId(source.reason ? "show-rejected" : "show-candidates").checked = true;
  Object.assign(sky, { x: source.x, y: source.y, zoom: Math.max(2, sky.wholeZoom) });
  drawField();
}

function onScreen(x, y) {
  return [sky.width / 2 + (x - sky.x) * sky.zoom, sky.height / 2 - (y - sky.y) * sky.zoom];
}

function markersInSight() {
  const [left, top] = onScreen(0, 0);
  return ["rejected", "candidates"]
    .flatMap((kind) => (byId(`show-${kind}`).checked ? RUN[kind] : []))
    .map((source) => ({ source, x: left + source.x * sky.zoom, y: top - source.y * sky.zoom }))
    .filter(({ source, x, y }) => source.field === sky.view.field && isInSight(x, y));
}

function drawMarker(pen, { source, x, y }, radius, labelled) {
  const colour = MARKER_COLOURS[markOf(source) || (source.reason ? "rejected" : "")];
  pen.strokeStyle = pen.fillStyle = source === list.selected ? "#ffee58" : colour;
  pen.beginPath();
  if (source.reason) {
    for (const slope of [-1, 1]) {
      pen.moveTo(x - 4, y - 4 * slope);
      pen.lineTo(x + 4, y + 4 * slope);
    }
  } else pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.stroke();
  if (labelled && !source.reason) drawLabel(pen, String(source.id), x, y - radius + 3, radius + 2);
}

// To the right of a place, or to its left where the canvas ends.
function drawLabel(pen, text, x, y, gap) {
  const { width, height } = sky;
  const length = pen.measureText(text).width;
  const left = x + gap + length < width ? x + gap : Math.max(x - gap - length, 0);
  pen.shadowBlur = 3;
  pen.fillText(text, left, clamp(y, LABEL_PX, height - LABEL_PX / 3));
  pen.shadowBlur = 0;
}

const isInSight = (x, y) => x > 0 && x < sky.width && y > 0 && y < sky.height;

function drawTrack(pen, { track, motion, points }) {
  const path = points.map(({ x, y }) => onScreen(x, y));
  pen.strokeStyle = pen.fillStyle = MARKER_COLOURS.rejected;
  pen.beginPath();
  for (const [x, y] of path) pen.lineTo(x, y);
  for (const [x, y] of path) pen.rect(x - 2, y - 2, 4, 4);
  pen.stroke();
  const [x, y] = path.findLast((place) => isInSight(...place)) ?? [];
  if (known(x)) drawLabel(pen, sky.zoom > sky.wholeZoom ? `mover ${track}, ${motion}` : `mover ${track}`, x, y + 4, 7);
}

function drawField() {
  const canvas = byId("field");
  if (!sky.view || !canvas.clientWidth) return;
  Object.assign(sky, { width: canvas.clientWidth, height: canvas.clientHeight });
  Object.assign(canvas, { width: sky.width * devicePixelRatio, height: sky.height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { imageSmoothingQuality: "medium", lineWidth: 1.3, font: `bold ${LABEL_PX}px sans-serif`, shadowColor: "#000" });
  for (const { picture, box } of sky.view.tiles) {
    // Whole screen pixels leave no seam between patches.
    const [left, top] = onScreen(box[0] - 0.5, box[3] - 0.5).map(Math.round);
    const [right, bottom] = onScreen(box[2] - 0.5, box[1] - 0.5).map(Math.round);
    if (picture.naturalWidth) pen.drawImage(picture, left, top, right - left, bottom - top);
  }
  for (const track of RUN.tracks) if (track.field === sky.view.field) drawTrack(pen, track);
  const markers = markersInSight();
  const few = markers.filter(({ source }) => !source.reason).length <= MOST_LABELS;
  for (const marker of markers) drawMarker(pen, marker, few ? 9 : 5, few);
  drawCompass(pen, sky.view.compass, { width: sky.width, height: sky.height, zoom: sky.zoom, type: 13 });
}

function sourceAt({ offsetX, offsetY }) {
  const markers = markersInSight();
  const distances = markers.map(({ x, y }) => Math.hypot(x - offsetX, y - offsetY));
  return smallest(distances) < PICK_PX ? markers[distances.indexOf(smallest(distances))].source : null;
}

// What lies at (x, y) of the canvas stays there.
function zoomField(factor, x = sky.width / 2, y = sky.height / 2) {
  const zoom = clamp(sky.zoom * factor, sky.wholeZoom / 2, Math.max(12, sky.wholeZoom));
  const change = 1 / sky.zoom - 1 / zoom;
  Object.assign(sky, { zoom, x: sky.x + (x - sky.width / 2) * change, y: sky.y - (y - sky.height / 2) * change });
  drawField();
}

function moveField(right, down) {
  Object.assign(sky, { x: sky.x - right / sky.zoom, y: sky.y + down / sky.zoom });
  drawField();
}

function pointAtField(event) {
  const source = sourceAt(event);
  byId("field").style.cursor = source ? "pointer" : "";
  byId("field").title = source ? [titleOf(source), source.reason ?? source.kind, `${fixed(source.significance, 1)}σ`].filter(Boolean).join(", ") : "";
}

function setUpField(open) {
  const name = (view) => `${HAS_FIELDS ? `field ${view.field}, ` : ""}band ${view.band}`;
  byId("view").append(...RUN.views.map((view, n) => option(n, name(view))));
  byId("view").onchange = (event) => openView(event.target.value);
  byId("show-candidates").onchange = byId("show-rejected").onchange = drawField;
  byId("whole").onclick = showWholeField;
  byId("zoom-in").onclick = () => zoomField(ZOOM_STEP ** 2);
  byId("zoom-out").onclick = () => zoomField(ZOOM_STEP ** -2);
  const tap = (event) => sourceAt(event) && open(sourceAt(event));
  followGestures(byId("field"), { move: moveField, zoom: zoomField, hover: pointAtField, tap });
}
