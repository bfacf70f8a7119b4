// The run's data, and the small tools that every part of the page uses.
"use strict";

const byId = (id) => document.getElementById(id);
const RUN = JSON.parse(byId("data").textContent);
const epochOf = (number) => RUN.epochs[number - 1];
const BANDS = [...new Set(RUN.epochs.map((epoch) => epoch.band))];
const HAS_FIELDS = RUN.epochs.some((epoch) => epoch.field > 1);
const HAS_TIMES = RUN.epochs.every((epoch) => epoch.mjd !== null);
const IN_MAGNITUDES = RUN.epochs.every((epoch) => epoch.depth !== null);
const BAND_COLOURS = 7;
const bandColour = (band) => `var(--band-${BANDS.indexOf(band) % BAND_COLOURS})`;

const SOURCES = [...RUN.candidates, ...RUN.rejected];
const BY_KEY = new Map(SOURCES.map((source) => [source.key, source]));
const LISTS = {
  new: (RUN.news ?? []).map((news, n) => Object.assign(BY_KEY.get(news.key), news, { rank: n + 1 })),
  candidates: RUN.candidates,
  rejected: RUN.rejected,
};

// Children that are strings become text nodes, so nothing from a header or a file name is ever read as markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== undefined) node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const press = (id, pressed) => byId(id).setAttribute("aria-pressed", pressed);
const chip = (text, attributes = {}) => html("span", { class: "chip", ...attributes }, text);
const option = (value, text) => html("option", { value }, text);

const known = (value) => Number.isFinite(value);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const largest = (values) => values.reduce((most, value) => (value > most ? value : most), -Infinity);
const smallest = (values) => -largest(values.map((value) => -value));
const flagsOf = (bits, flags) => flags.filter((flag) => bits & flag.bit);
const titleOf = (source) => (source.reason ? `Rejected ${source.label}` : `Candidate ${source.id} ${source.name}`).trim();

// Columns are [heading, a function of the row, perhaps a class]. `attributesOf` gives those of a row.
function table(columns, rows, attributesOf = () => ({})) {
  const head = html("tr", {}, ...columns.map(([label, , kind]) => html("th", { class: kind }, label)));
  const line = (row) => html("tr", attributesOf(row), ...columns.map(([, show, kind]) => html("td", { class: kind }, show(row))));
  return html("table", {}, html("thead", {}, head), html("tbody", {}, ...rows.map(line)));
}

function countsOf(words) {
  const counts = new Map();
  for (const word of words) counts.set(word, (counts.get(word) ?? 0) + 1);
  return counts;
}

// A file beside the page is gone or is another: a later run has written into the folder.
const sayOutdated = () => (byId("outdated").hidden = false);

function saveCsv(name, lines) {
  html("a", { href: URL.createObjectURL(new Blob(lines, { type: "text/csv" })), download: name }).click();
}

// The inverse of encoding.triangle: a function of (i, j), with `sign` below the diagonal.
function unpackTriangle(text, size, sign, diagonal) {
  const bytes = new DataView(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  const upper = (i, j) => bytes.getFloat32(4 * (i * size - (i * (i + 1)) / 2 + j - i - 1), true);
  return (i, j) => (i === j ? diagonal : i < j ? upper(i, j) : sign * upper(j, i));
}
