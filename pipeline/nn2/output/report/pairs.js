// A candidate's matrix A, and the curves that single templates would give.
"use strict";

// Pairs share their noise, so they close far better than E. A residual of one E is already a bad one.
const RESIDUAL_RANGE = 1;
const TEMPLATE_COLOUR = "var(--band-1)";

function pairsOf(band) {
  const size = band.epochs.length;
  return { A: unpackTriangle(band.A, size, -1, 0), E: unpackTriangle(band.E, size, 1, NaN) };
}

function drawMatrices(band, chooseTemplate) {
  const { epochs } = band;
  const { A, E } = pairsOf(band);
  const residual = (i, j) => (i === j ? 0 : (A(i, j) - (band.flux[j] - band.flux[i])) / E(i, j));
  const reach = largest(epochs.map((_, i) => largest(epochs.map((_, j) => A(i, j))))) || 1;
  const describe = (i, j) =>
    `Epoch ${epochs[j]} − epoch ${epochs[i]}: ${short(A(i, j))} ± ${short(E(i, j))}, residual ${fixed(residual(i, j), 2)} E`;
  const common = { epochs, describe, colours: "diverging", click: (i) => chooseTemplate(epochs[i]) };
  byId("matrix").replaceChildren(heatmap({ ...common, value: A, low: -reach, high: reach }));
  const range = { low: -RESIDUAL_RANGE, high: RESIDUAL_RANGE, format: (value) => `${fixed(value, 0)} E` };
  byId("residuals").replaceChildren(heatmap({ ...common, value: residual, ...range }));
  byId("chi2").textContent = `A less the solution. χ² ${short(band.chi2)} for ${band.dof} degrees of freedom.`;
}

function drawSingles(band, template, axis) {
  const { A, E } = pairsOf(band);
  const indices = band.epochs.map((_, n) => n).filter((n) => known(band.flux[n]));
  const linked = (i) => indices.filter((j) => known(A(i, j)));
  const place = (i, j) => [axis.place(band.epochs[j]), A(i, j) + band.flux[i]];
  const lines = indices.map((i) => ({ colour: "#8793a355", points: linked(i).map((j) => place(i, j)).sort(([a], [b]) => a - b) }));
  const row = band.epochs.indexOf(template);
  const single = (indices.includes(row) ? linked(row) : []).filter((j) => j !== row).map((j) => {
    const [x, y] = place(row, j);
    return { x, ...inFlux(y, E(row, j)), nudge: 6, colour: TEMPLATE_COLOUR, title: `${short(y)} ± ${short(E(row, j))}` };
  });
  const solution = curvePoints(band, axis, quantityOf(band, {})).map((point) => ({ ...point, colour: "var(--ink)", hollow: false }));
  drawChart(byId("singles"), { ...axis, points: [...single, ...solution], lines, yLabel: "flux", height: 206, withZero: true });
  byId("singles").append(legend([["●", "var(--ink)", "all pairs"], ["●", TEMPLATE_COLOUR, `epoch ${template} as the template, drawn to the right`]]));
  byId("template").replaceChildren(...indices.map((n) => option(band.epochs[n], `epoch ${band.epochs[n]}`)));
  byId("template").value = template;
}
