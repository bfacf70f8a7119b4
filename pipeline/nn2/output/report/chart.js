// Points with error bars, and lines, as SVG.
"use strict";

const REACH_PX = 16;

// The labels of an angle begin again after a whole `turn`.
function roundTicks(low, high, count, turn) {
  const rough = Math.abs(high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.8);
  const first = Math.ceil(Math.min(low, high) / step);
  const last = Math.floor(Math.max(low, high) / step);
  const decimals = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 8);
  return Array.from({ length: last - first + 1 }, (_, n) => (first + n) * step).map((value) => ({
    value,
    text: step >= 1e5 || step < 1e-6 ? short(value) : fixed(turn ? ((value % turn) + turn) % turn : value, decimals),
  }));
}

function paddedRange(values) {
  const [low, high] = values.length ? [smallest(values), largest(values)] : [0, 1];
  const pad = 0.06 * (high - low) || 0.5;
  return [low - pad, high + pad];
}

// A point has x, y and colour, and perhaps: low and high (its error bar), limit, hollow, title, label, epoch, click,
// and a nudge in pixels that takes it off another point.
function drawPoint({ point, x, y }, toY, radius) {
  const style = `stroke:${point.colour};fill:${point.hollow || point.limit ? "var(--card)" : point.colour}`;
  const group = svg("g", { class: "point", "data-epoch": point.epoch, style });
  group.append(svg("circle", { class: "halo", cx: x, cy: y, r: 8 }));
  if (known(point.low)) group.append(svg("line", { x1: x, x2: x, y1: toY(point.low), y2: toY(point.high) }));
  if (point.limit) group.append(svg("path", { class: "limit", d: `M${x - 4.5},${y}h9l-4.5,8z` }));
  else group.append(svg("circle", { cx: x, cy: y, r: radius }));
  if (point.label) group.append(svg("text", { x, y: y - 8, "text-anchor": "middle" }, point.label));
  return group;
}

// The pointer takes the nearest point. In a dense curve the one that is drawn on top would be its neighbour.
function followPointer(chart, placed) {
  const tip = html("div", { class: "tip", hidden: "" });
  const nearest = (event) => {
    const corner = chart.getBoundingClientRect();
    const distances = placed.map(({ x, y }) => Math.hypot(corner.x + x - event.clientX, corner.y + y - event.clientY));
    const least = smallest(distances);
    return least < REACH_PX ? placed[distances.indexOf(least)] : null;
  };
  const explain = (found) => {
    tip.hidden = !found?.point.title;
    chart.style.cursor = found?.point.click ? "pointer" : "";
    if (tip.hidden) return;
    tip.textContent = found.point.title;
    tip.style.left = "0";
    tip.style.left = `${clamp(found.x - tip.offsetWidth / 2, 0, chart.clientWidth - tip.offsetWidth)}px`;
    tip.style.top = `${found.y > tip.offsetHeight + 12 ? found.y - tip.offsetHeight - 12 : found.y + 14}px`;
  };
  // A click knows its place only in whole pixels.
  let pressed = null;
  chart.onpointerdown = (event) => explain((pressed = nearest(event)));
  chart.onclick = () => pressed?.point.click?.();
  chart.onpointermove = (event) => explain(nearest(event));
  chart.onpointerleave = (event) => event.pointerType === "mouse" && explain(null);
  return tip;
}

function drawAxes(chart, { left, right, top, bottom, toX, toY, xTicks, yTicks }, { xLabel, yLabel, height, withZero }) {
  const label = (text, place) => chart.append(svg("text", { "text-anchor": "middle", ...place }, text));
  for (const { value, text } of yTicks) {
    const y = toY(value);
    chart.append(svg("line", { class: value || !withZero ? "grid" : "zero", x1: left, x2: right, y1: y, y2: y }));
    label(text, { x: left - 5, y: y + 4, "text-anchor": "end" });
  }
  let free = 0;
  for (const { value, text } of [...xTicks].sort((a, b) => toX(a.value) - toX(b.value))) {
    const [x, half] = [toX(value), 3.5 * text.length];
    chart.append(svg("line", { class: "grid", x1: x, x2: x, y1: top, y2: bottom }));
    if (x - half < free || x + half > right + 8) continue;
    label(text, { x, y: bottom + 15 });
    free = x + half + 4;
  }
  label(xLabel, { x: (left + right) / 2, y: height - 3 });
  label(yLabel, { transform: `translate(11,${(top + bottom) / 2}) rotate(-90)` });
  chart.append(svg("rect", { class: "frame", x: left, y: top, width: right - left, height: bottom - top }));
}

// The edges of the axes, their ticks, and the functions from values to pixels.
function layOut(width, { points, height, inverted, withZero, wholeX, turnX, ...given }) {
  const heights = points.flatMap((point) => [point.y, point.low, point.high]).filter(known);
  const xRange = given.xRange ?? paddedRange(points.map((point) => point.x));
  const yRange = given.yRange ?? paddedRange(withZero ? [0, ...heights] : heights);
  if (inverted) yRange.reverse();
  const yTicks = roundTicks(...yRange, height / 50);
  const left = 26 + 7 * Math.max(2, ...yTicks.map((tick) => tick.text.length));
  const [right, top, bottom] = [width - 8, 6, height - 34];
  const toX = (x) => left + ((right - left) * (x - xRange[0])) / (xRange[1] - xRange[0]);
  const toY = (y) => bottom + ((top - bottom) * (y - yRange[0])) / (yRange[1] - yRange[0]);
  const count = (right - left) / (wholeX ? 36 : 100);
  let xTicks = given.ticks?.(count) ?? roundTicks(...xRange, count, turnX);
  if (wholeX) {
    const isWhole = ({ value }) => value >= 1 && Math.abs(value - Math.round(value)) < 1e-6;
    xTicks = xTicks.filter(isWhole).map(({ value }) => ({ value, text: fixed(value, 0) }));
  }
  return { left, right, top, bottom, toX, toY, xTicks, yTicks };
}

// `lines` join places, `rules` are upright lines with a label, and `breaks` cut the axis.
function drawChart(parent, options) {
  const { points, lines = [], rules = [], breaks = [], height } = options;
  const width = Math.max(parent.clientWidth, 120);
  const axes = layOut(width, options);
  const { top, bottom, toX, toY } = axes;
  const chart = svg("svg", { class: "chart", width, height });
  drawAxes(chart, axes, options);
  for (const line of lines) {
    const path = line.points.map(([x, y]) => `${toX(x).toFixed(1)},${clamp(toY(y), top, bottom).toFixed(1)}`);
    chart.append(svg("polyline", { points: path.join(" "), style: `fill:none;stroke:${line.colour}` }));
  }
  for (const x of breaks) chart.append(svg("line", { class: "break", x1: toX(x), x2: toX(x), y1: top - 1, y2: bottom + 1 }));
  for (const rule of rules) {
    const x = toX(rule.x);
    chart.append(svg("line", { class: "rule", x1: x, x2: x, y1: top, y2: bottom }));
    chart.append(svg("text", { transform: `translate(${x - 4},${bottom - 16}) rotate(-90)` }, rule.label));
  }
  const placed = points.map((point) => ({ point, x: toX(point.x) + (point.nudge ?? 0), y: toY(point.y) }));
  for (const each of placed) chart.append(drawPoint(each, toY, points.length > 60 ? 2.2 : 3.2));
  parent.replaceChildren(html("div", { class: "plot" }, chart, followPointer(chart, placed)));
}

// Entries are [sign, colour, text].
function legend(entries) {
  const entry = ([sign, colour, text]) => html("span", {}, html("span", { style: `color:${colour}` }, sign), ` ${text}`);
  return html("div", { class: "legend" }, ...entries.map(entry));
}
