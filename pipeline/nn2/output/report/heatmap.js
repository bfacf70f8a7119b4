// A matrix over pairs of epochs, as coloured cells.
"use strict";

// On a dark page the quiet cells are dark, so that the loud ones still stand out.
const LIGHT_CELLS = {
  diverging: [[33, 102, 172], [146, 197, 222], [250, 250, 250], [244, 165, 130], [178, 24, 43]],
  worsening: [[240, 247, 244], [168, 216, 200], [250, 214, 110], [232, 122, 56], [150, 24, 50]],
  missing: [190, 196, 205],
  failed: [20, 24, 32],
};
const DARK_CELLS = {
  diverging: [[120, 190, 250], [40, 95, 160], [24, 30, 42], [170, 70, 50], [255, 150, 120]],
  worsening: [[24, 48, 48], [36, 110, 95], [200, 165, 60], [232, 122, 56], [255, 80, 100]],
  missing: [78, 86, 100],
  failed: [0, 0, 0],
};

function shade(ramp, share) {
  const place = clamp(share, 0, 1) * (ramp.length - 1);
  const n = Math.min(Math.floor(place), ramp.length - 2);
  return ramp[n].map((channel, k) => channel + (ramp[n + 1][k] - channel) * (place - n));
}

function epochLabels(epochs, kind, side) {
  const every = Math.ceil(epochs.length / 8);
  const labels = epochs.map((epoch, n) => html("span", { style: `${side}:${(100 * (n + 0.5)) / epochs.length}%` }, epoch));
  return html("div", { class: kind }, ...labels.filter((_, n) => n % every === 0));
}

// `value`, `describe`, `failed` and `click` take the indices of a row and a column.
function heatmap({ epochs, value, describe, colours, low, high, failed = () => false, click, format = short }) {
  const size = epochs.length;
  const palette = isDark() ? DARK_CELLS : LIGHT_CELLS;
  const ramp = palette[colours];
  const canvas = html("canvas", { width: size, height: size });
  const cells = new ImageData(size, size);
  for (let i = 0; i < size; i++) {
    for (let j = 0; j < size; j++) {
      const share = (value(i, j) - low) / (high - low);
      const colour = known(share) ? shade(ramp, share) : failed(i, j) ? palette.failed : palette.missing;
      cells.data.set([...colour, 255], 4 * (i * size + j));
    }
  }
  canvas.getContext("2d").putImageData(cells, 0, 0);
  const cellAt = (event) =>
    [event.offsetY, event.offsetX].map((offset) => clamp(Math.floor((size * offset) / canvas.clientWidth), 0, size - 1));
  canvas.onmousemove = (event) => (canvas.title = describe(...cellAt(event)));
  if (click) canvas.onclick = (event) => click(...cellAt(event));
  const gradient = `background:linear-gradient(to right,${ramp.map((colour) => `rgb(${colour})`)})`;
  const scale = html("div", { class: "scale" }, format(low), html("i", { style: gradient }), format(high));
  const parts = [html("div"), epochLabels(epochs, "across", "left"), epochLabels(epochs, "down", "top"), canvas, scale];
  return html("div", { class: "heatmap" }, ...parts);
}
