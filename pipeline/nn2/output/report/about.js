// What is known of a source, in words.
"use strict";

const LOOK_UP_ARCSEC = 5;

// Nothing is asked of these services until the user follows a link.
function lookUps({ ra, dec }) {
  const link = (name, address, query) => (
    html("span", {}, html("a", { href: `${address}?${new URLSearchParams(query)}`, target: "_blank", rel: "noreferrer" }, name))
  );
  const [east, north] = [ra.toFixed(6), dec.toFixed(6)];
  return [
    link("SIMBAD", "https://simbad.cds.unistra.fr/simbad/sim-coo", { Coord: `${east} ${dec < 0 ? "" : "+"}${north}`, Radius: LOOK_UP_ARCSEC, "Radius.unit": "arcsec" }),
    link("TNS", "https://www.wis-tns.org/search", { ra: east, decl: north, radius: LOOK_UP_ARCSEC, coords_unit: "arcsec" }),
  ];
}

function factsOf(source) {
  const fact = (label, text, title) => html("span", { title }, `${label} `, html("b", {}, text));
  const facts = [fact("significance", `${fixed(source.significance, 1)}σ`)];
  if (known(source.score)) facts.push(fact("score", fixed(source.score, 2)));
  if (known(source.ra)) facts.push(fact("RA Dec", onSky(source), `${source.ra.toFixed(6)}, ${source.dec.toFixed(6)}`));
  facts.push(fact("x y", onGrid(source)));
  if (HAS_FIELDS) facts.push(fact("field", source.field));
  return known(source.ra) ? [...facts, ...lookUps(source)] : facts;
}

// In the words of the terminal: only the smooth fit has a peak.
function heightOf({ kind, band, mag, magError, flux, fluxError, mjd, mjdError, epoch, total }) {
  if (kind === "none") return `It is never ${LIMIT_SIGMAS}σ above its zero level.`;
  if (kind === "fades") return "It mainly falls below its zero level.";
  const decimals = kind === "steady" ? 3 : 2;
  const value = known(mag) ? `${fixed(mag, decimals)} ± ${fixed(magError, decimals)}` : `a flux of ${withError(flux, fluxError)}`;
  const level = value + (total ? " (total)" : "");
  if (kind === "steady") return `${band} is steady at ${level}.`;
  if (kind === "peak") return `${band} peaks at ${level} on MJD ${fixed(mjd, 2)} ± ${fixed(mjdError, 2)} (${dayOf(mjd)}).`;
  return `${band} is brightest at ${level} on ${known(mjd) ? onDay(mjd) : `epoch ${epoch}`}.`;
}

function historyOf({ first, limit, period, periodError }) {
  const parts = [];
  if (known(period)) parts.push(`Its period is ${withError(period, periodError)} d.`);
  if (known(first)) parts.push(`First seen on ${onDay(first)}.`);
  if (known(limit?.mjd)) {
    const depth = known(limit.mag) ? `> ${fixed(limit.mag, 1)}` : `below a flux of ${short(limit.flux)}`;
    parts.push(`Last limit: ${limit.band} ${depth} on ${onDay(limit.mjd)}.`);
  } else if (limit) parts.push("There is no earlier limit.");
  return parts.join(" ");
}

function hostOf({ host }) {
  const offset = known(host.offset) ? `, ${fixed(host.offset, 1)}″ away` : "";
  const mags = Object.entries(host.mags).map(([band, mag]) => `${band} ${fixed(mag, 1)}`).join(", ");
  return `Source ${host.id} of sources.ecsv${offset}${mags && `: ${mags}`}.`;
}

// Each is [a word, its sentence, perhaps "warning"].
function candidateLines(source) {
  const lines = [];
  if (source.status) lines.push([source.status, source.status === "new" ? "The last run found it first." : "The last run saw it rise."]);
  if (source.kind) lines.push([source.kind, source.why && sentence(source.why)]);
  if (source.bands.length) lines.push(["curve", html("b", { id: "height" }, heightOf(source.height))]);
  if (historyOf(source)) lines.push(["history", historyOf(source)]);
  if (source.host) lines.push(["host", hostOf(source)]);
  if (source.target) lines.push(["target", source.forced ? "It was asked for; the search did not find it." : "It was asked for, and the search found it too."]);
  else if (ownerOf(source) !== source) lines.push(["forced", `It was rejected (${ownerOf(source).reason}), and is measured for its mark.`]);
  else if (source.forced) lines.push(["forced", "The position was given, not found."]);
  return [...lines, ...flagsOf(source.flags, RUN.sourceFlags).map((flag) => [flag.name, flag.meaning, "warning"])];
}

function rejectedLines(source) {
  const track = RUN.tracks.find((each) => each.points.some((point) => point.key === source.key));
  const fault = source.epoch ? `Epoch ${source.epoch} is at fault.` : "No single epoch is at fault.";
  const lines = [[source.reason, track ? `One of ${track.points.length} points of track ${track.track}, at ${track.motion}.` : fault, "warning"]];
  const measured = RUN.candidates.find((each) => ownerOf(each) === source);
  if (measured) lines.push(["curve", html("a", { href: `#${measured.key}` }, `It is measured as candidate ${measured.id}.`)]);
  return lines;
}

function describeSource(source) {
  const line = ([word, text, kind = "plain"]) => html("p", {}, chip(word, { class: `chip ${kind}` }), text);
  byId("name").textContent = titleOf(source);
  byId("facts").replaceChildren(...factsOf(source));
  byId("flags").replaceChildren(...(source.reason ? rejectedLines(source) : candidateLines(source)).map(line));
}
