// The epochs of a field, the quality of its subtractions, and what the run did not use.
"use strict";

const MOST_NAMES = 30;
const IN_ARCSEC = RUN.epochs.every((epoch) => epoch.seeing !== null);
const CONDITIONS = [
  { label: IN_ARCSEC ? "seeing (″)" : "seeing (px)", name: IN_ARCSEC ? "seeing" : "seeing_px", format: (value) => fixed(value, 2) },
  { label: "transparency", name: "transparency", format: (value) => fixed(value, 2) },
  IN_MAGNITUDES
    ? { label: "5σ depth (mag)", name: "depth", format: (value) => fixed(value, 2) }
    : { label: "5σ limit (flux)", name: "depth_flux", format: short },
];
// The scales are fixed, so that a colour means the same in every run.
const PAIR_FIGURES = {
  chi2: { label: "χ² of the stamps", low: 0.8, high: 3, format: short, about: "Residual variance over the noise: 1 is perfect." },
  residual: { label: "bright-star residual", low: 0, high: 0.2, format: percent, about: "RMS left of the brightest stamps, as a share of their own." },
  flux_error: { label: "flux error", low: 0, high: 0.03, format: percent, about: "The error with which a constant star is taken out." },
};

function drawConditions(epochs) {
  const panes = CONDITIONS.map(() => html("div"));
  byId("conditions").replaceChildren(...panes);
  CONDITIONS.forEach(({ label, name, format }, n) => {
    const points = epochs.filter((epoch) => known(epoch[name])).map((epoch) => (
      { x: epoch.epoch, y: epoch[name], colour: bandColour(epoch.band), title: `${epoch.name}: ${format(epoch[name])}` }
    ));
    drawChart(panes[n], { points, xLabel: "epoch", yLabel: label, height: 150, wholeX: true });
  });
}

function drawEpochTable(epochs) {
  const band = (epoch) => html("span", {}, html("span", { style: `color:${bandColour(epoch.band)}` }, "● "), epoch.band);
  const columns = [
    ["epoch", (epoch) => epoch.epoch, "number"],
    ["band", band],
    ["MJD", (epoch) => fixed(epoch.mjd, 4), "number"],
    ...CONDITIONS.map(({ label, name, format }) => [label, (epoch) => format(epoch[name]), "number"]),
    ["name", (epoch) => epoch.name + (epoch.inputs > 1 ? ` (${epoch.inputs} inputs)` : "")],
  ];
  byId("epochs").replaceChildren(table(columns, epochs));
}

function drawQuality(field) {
  const name = byId("figure").value;
  const figure = PAIR_FIGURES[name];
  const maps = RUN.pairs.filter((map) => map.field === field).map((map) => {
    const { epochs } = map;
    const value = unpackTriangle(map[name], epochs.length, 1, NaN);
    const failed = unpackTriangle(map.failed, epochs.length, 1, 0);
    const describe = (i, j) =>
      `Epochs ${epochs[i]} and ${epochs[j]}: ${known(value(i, j)) ? figure.format(value(i, j)) : "not subtracted"}` +
      (failed(i, j) ? `; no kernel on ${failed(i, j)} of the patches` : "");
    const cells = heatmap({ ...figure, epochs, value, failed, describe, colours: "worsening" });
    return html("div", {}, html("p", { class: "note" }, `band ${map.band}`), cells);
  });
  byId("quality").replaceChildren(...maps);
  byId("figure-note").textContent = `${figure.about} Black pairs failed; grey ones were not tried.`;
}

function drawRefusals() {
  const entries = RUN.refusals.map(({ kind, reason, names }) => {
    const more = names.length > MOST_NAMES ? `, and ${names.length - MOST_NAMES} more` : "";
    const listed = html("p", { class: "note" }, names.slice(0, MOST_NAMES).join(", ") + more);
    return html("div", {}, chip(counted(names.length, kind)), reason, listed);
  });
  byId("refusals").replaceChildren(...(entries.length ? entries : ["Every input was used, and every pair has a kernel."]));
  for (const kind of ["input", "pair"]) {
    byId(`unused-${kind}s`).textContent = RUN.refusals.flatMap((each) => (each.kind === kind ? each.names : [])).length;
  }
}

// Only the field that is in view is drawn, so a survey of many costs no more than one.
function drawOverview(field) {
  const epochs = RUN.epochs.filter((epoch) => epoch.field === field);
  for (const node of document.querySelectorAll(".of-field")) node.textContent = HAS_FIELDS ? ` of field ${field}` : "";
  drawSurvey(field);
  drawCalibration(field);
  drawHeldOutStars(field);
  drawConditions(epochs);
  drawEpochTable(epochs);
  drawQuality(field);
}

function setUpOverview() {
  byId("figure").append(...Object.entries(PAIR_FIGURES).map(([name, { label }]) => option(name, label)));
  byId("figure").onchange = () => drawQuality(sky.view.field);
  drawRefusals();
}
