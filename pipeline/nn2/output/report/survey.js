// The fields of a survey, on a map of the sky and in a table. A click opens one.
"use strict";

const MAP_PX = 220;
// About what the labels of the axes take from the width and the height.
const MAP_MARGINS_PX = [66, 40];

// The right ascension at which the map is cut: the middle of the widest gap between the fields.
function seamOf(fields) {
  const ras = fields.map((field) => field.ra).sort((a, b) => a - b);
  const gaps = ras.map((ra, n) => (ras[n + 1] ?? ras[0] + 360) - ra);
  const widest = gaps.indexOf(largest(gaps));
  return ras[widest] + gaps[widest] / 2 - 360;
}

// East is to the left, and a degree is as long one way as the other.
function mapRanges(corners, width) {
  const [ras, decs] = [0, 1].map((axis) => paddedRange(corners.map((corner) => corner[axis])));
  const [ra, dec] = [ras, decs].map(([low, high]) => (low + high) / 2);
  const squeeze = Math.cos((dec * Math.PI) / 180);
  const [across, up] = [width - MAP_MARGINS_PX[0], MAP_PX - MAP_MARGINS_PX[1]];
  const degreesPerPx = 1.15 * Math.max(((ras[1] - ras[0]) * squeeze) / across, (decs[1] - decs[0]) / up);
  const [halfRa, halfDec] = [Math.min((degreesPerPx * across) / squeeze / 2, 190), (degreesPerPx * up) / 2];
  return { xRange: [ra + halfRa, ra - halfRa], yRange: [Math.max(dec - halfDec, -90), Math.min(dec + halfDec, 90)] };
}

function drawSkyMap(fields, shown) {
  const seam = seamOf(fields);
  const unwrap = (ra) => seam + ((ra - seam + 720) % 360);
  const colourOf = (field) => (field.field === shown ? "var(--accent)" : "var(--soft)");
  const outline = (tile) => [...tile, tile[0]].map(([ra, dec]) => [unwrap(ra), dec]);
  const lines = fields.flatMap((field) => field.tiles.map((tile) => ({ colour: colourOf(field), points: outline(tile) })));
  const points = fields.map((field) => ({
    x: unwrap(field.ra),
    y: field.dec,
    colour: colourOf(field),
    hollow: !field.fresh,
    label: field.field,
    title: `Field ${field.field}: ${counted(field.candidates, "candidate")}, ${field.fresh} new or rising`,
    click: () => openField(field.field),
  }));
  const ranges = mapRanges(lines.flatMap((line) => line.points), byId("map").clientWidth);
  drawChart(byId("map"), { ...ranges, points, lines, turnX: 360, xLabel: "RA (°)", yLabel: "Dec (°)", height: MAP_PX });
}

function drawSurvey(shown) {
  byId("survey-card").hidden = RUN.fields.length < 2;
  if (byId("survey-card").hidden) return;
  const [candidates, fresh, epochs] = [RUN.candidates, LISTS.new, RUN.epochs].map((rows) => countsOf(rows.map((row) => row.field)));
  const fields = RUN.fields.map((each) => ({ ...each, candidates: candidates.get(each.field) ?? 0, fresh: fresh.get(each.field) ?? 0 }));
  const placed = fields.filter((field) => known(field.ra));
  if (placed.length) drawSkyMap(placed, shown);
  const lastTime = (field) => RUN.epochs.findLast((epoch) => epoch.field === field).mjd;
  const columns = [
    ["field", ({ field }) => field, "number"],
    ["candidates", (field) => field.candidates, "number"],
    ["new", (field) => field.fresh, "number"],
    ["epochs", ({ field }) => epochs.get(field), "number"],
    ["last seen", ({ field }) => (known(lastTime(field)) ? dayOf(lastTime(field)) : "–")],
    ["RA Dec", (field) => (known(field.ra) ? onSky(field) : "no WCS")],
  ];
  const attributesOf = ({ field }) => ({ "aria-selected": field === shown, click: () => openField(field) });
  byId("fields").replaceChildren(table(columns, fields, attributesOf));
}
