// How a field was calibrated, and the residuals of the catalogue's stars, against their magnitudes and their colours.
"use strict";

function residualPoints(panel, across) {
  return panel.stars.filter((star) => known(star[across])).map((star) => ({
    x: star[across],
    y: star.residual,
    low: star.residual - star.magerr,
    high: star.residual + star.magerr,
    colour: bandColour(panel.band),
    hollow: Boolean(star.reason),
    title: `x ${fixed(star.x, 0)}, y ${fixed(star.y, 0)}: ${fixed(star.residual, 3)} mag${star.reason && `; ${star.reason}`}`,
  }));
}

function drawCalibration(field) {
  const note = ({ text }) => html("p", { class: "note" }, sentence(text));
  byId("scales").replaceChildren(...RUN.scales.filter((scale) => scale.field === field).map(note));
  const panels = RUN.calibration.filter((panel) => panel.field === field);
  byId("calibration-note").hidden = !panels.length;
  const charts = panels.flatMap((panel) => [
    { points: residualPoints(panel, "catalog_mag"), xLabel: `catalogue magnitude, band ${panel.band}` },
    { points: residualPoints(panel, "color"), xLabel: `${panel.colour}, band ${panel.band}` },
  ]).filter((chart) => chart.points.length);
  const panes = charts.map(() => html("div"));
  byId("calibration").replaceChildren(...panes);
  charts.forEach((chart, n) => drawChart(panes[n], { ...chart, yLabel: "residual (mag)", height: 160, withZero: true }));
}
