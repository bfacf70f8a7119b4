// The columns of the lists. `value` sorts one and `show` draws it; a `falling` one begins with its largest value.
"use strict";

const flagNames = (source) =>
  [...(source.target ? ["target"] : source.forced ? ["forced"] : []), ...flagsOf(source.flags, RUN.sourceFlags).map((flag) => flag.name)];

function sketch({ sketch: levels }) {
  const points = levels.map((level, n) => `${1 + (54 * n) / (levels.length - 1 || 1)},${20 - 0.18 * level}`);
  return svg("svg", { class: "sketch", width: 56, height: 22 }, svg("polyline", { points: points.join(" ") }));
}

// A narrow list cuts off the end, so what must not be missed comes first.
function notes(source) {
  const flags = flagNames(source);
  const warning = flags.includes("unreliable") ? [html("b", { class: "bogus" }, "unreliable ")] : [];
  const status = source.status && list.kind === "new" ? [html("b", {}, `${source.status} `)] : [];
  const others = flags.filter((name) => name !== "unreliable");
  const words = [source.name, source.kind].filter(Boolean).join(", ");
  return html("span", {}, ...warning, ...status, words, html("span", { class: "note" }, others.map((name) => ` · ${name}`).join("")));
}

function height({ height: { kind, mag, flux } }) {
  if (kind === "fades") return "▼";
  const text = IN_MAGNITUDES ? fixed(mag, 1) : short(flux);
  return kind === "peak" || kind === "none" ? text : html("span", { class: "note" }, `(${text})`);
}

const SIGMA = {
  name: "σ", about: "Significance", width: "44px", number: true, falling: true,
  value: (s) => s.significance, show: (s) => fixed(s.significance, s.significance < 100 ? 1 : 0),
};
const MARK = { name: "mark", width: "48px", value: (s) => markOf(s) || null, show: (s) => html("b", { class: markOf(s) }, markOf(s)) };
const RANK = { name: "#", about: "Best first, as in new.ecsv", width: "34px", number: true, value: (s) => s.rank, show: (s) => s.rank };
const OF_CANDIDATES = [
  { name: "id", width: "42px", number: true, value: (s) => s.id, show: (s) => s.id },
  SIGMA,
  {
    name: IN_MAGNITUDES ? "mag" : "flux", width: IN_MAGNITUDES ? "50px" : "70px", number: true, falling: !IN_MAGNITUDES,
    about: "At the fitted peak. In brackets where there is none: at the brightest point. ▼ if it mainly fades",
    value: (s) => (IN_MAGNITUDES ? s.height.mag : s.height.flux) ?? null, show: height,
  },
  { name: "curve", about: "Flux by epoch; sorts by when it is brightest", width: "58px", value: (s) => s.height.mjd ?? s.height.epoch ?? null, show: sketch },
  { name: "class", width: "1fr", value: (s) => s.kind || s.name || null, show: notes },
  MARK,
];
// A phone needs the room of the rank for the class.
const IS_NARROW = matchMedia("(max-width: 420px)").matches;
const COLUMNS = {
  new: IS_NARROW ? OF_CANDIDATES : [RANK, ...OF_CANDIDATES],
  candidates: OF_CANDIDATES,
  rejected: [
    { name: "label", width: "52px", value: (s) => Number(s.label.slice(1)), show: (s) => s.label },
    SIGMA,
    { name: "x", width: "46px", number: true, value: (s) => s.x, show: (s) => fixed(s.x, 0) },
    { name: "y", width: "46px", number: true, value: (s) => s.y, show: (s) => fixed(s.y, 0) },
    { name: "reason", width: "1fr", value: (s) => s.reason, show: (s) => s.reason },
    MARK,
  ],
};
