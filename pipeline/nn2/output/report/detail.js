// The page of one source, and what the user has chosen to see on it.
"use strict";

const BLINK_MS = 450;
const LOOK_UP_ARCSEC = 5;
// `magnitudes` is null until the user chooses: each source then has what suits it, as in `nn2 plot`.
const detail = { bands: [], band: null, epoch: 0, template: 0, magnitudes: null, totals: false, byTime: HAS_TIMES, timer: null };
const showsMagnitudes = () => detail.magnitudes ?? Boolean(list.selected?.quantity?.startsWith("mag"));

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

function describeSource(source) {
  const fact = (label, text) => html("span", {}, `${label} `, html("b", {}, text));
  const facts = [fact("significance", `${fixed(source.significance, 1)}σ`)];
  if (known(source.score)) facts.push(fact("score", fixed(source.score, 2)));
  if (known(source.ra)) {
    const sky = `${sexagesimal(source.ra / 15, 2)} ${source.dec < 0 ? "-" : "+"}${sexagesimal(source.dec, 1)}`;
    facts.push(fill(fact("RA Dec", sky), { title: `${source.ra.toFixed(6)}, ${source.dec.toFixed(6)}` }, []));
  }
  facts.push(fact("x y", `${fixed(source.x, 1)} ${fixed(source.y, 1)}`));
  if (HAS_FIELDS) facts.push(fact("field", source.field));
  if (known(source.ra)) facts.push(...lookUps(source));
  const words = flagsOf(source.flags, RUN.sourceFlags).map((flag) => [flag.name, flag.meaning]);
  if (source.target) words.unshift(["target", source.forced ? "It was asked for; the search did not find it." : "It was asked for, and the search found it too."]);
  else if (source.forced) words.unshift(["forced", "The position was given, not found."]);
  const track = source.reason && RUN.tracks.find((each) => each.field === source.field && each.points.some(({ x, y }) => x === source.x && y === source.y));
  if (track) words.push([source.reason, `One of ${track.points.length} points of track ${track.track}, at ${track.motion}; see movers.ecsv.`]);
  else if (source.reason) words.push([source.reason, source.epoch ? `Epoch ${source.epoch} is at fault.` : "No single epoch is at fault."]);
  byId("name").textContent = source.reason ? "Rejected" : `Candidate ${source.id} ${source.name}`.trim();
  byId("facts").replaceChildren(...facts);
  byId("flags").replaceChildren(...words.map(([name, text]) => html("p", {}, html("span", { class: "chip" }, name), text)));
}

function whyNoStamps(source) {
  if (!source) return RUN[list.kind].length ? "Nothing passes the filter." : `This run has no ${list.kind === "rejected" ? "rejected detections" : "candidates"}.`;
  if (STAMPED.has(source.key)) return "Its stamps and curves were not found. The folder report/ must lie beside this page.";
  return source.reason ? "Only the most significant of the rejected detections have stamps." : "It has no stamps or light curve.";
}

async function showSource(source) {
  const bands = source ? await loadSource(source.key) : [];
  if (source !== list.selected) return;
  Object.assign(detail, { bands, band: null, totals: Boolean(source?.star) });
  byId("about").hidden = !source;
  byId("blink-card").hidden = byId("stamps-card").hidden = !bands.length;
  byId("curve-card").hidden = byId("pairs-card").hidden = !bands.some((band) => band.flux);
  Object.assign(byId("nothing"), { hidden: bands.length > 0, textContent: whyNoStamps(source) });
  if (source) describeSource(source);
  if (bands.length) showBand(bands.find((band) => band.band === source.band) ?? bands[0], source.epoch);
  byId("detail").dataset.key = source?.key ?? "";
}

function strongestEpoch(band) {
  const strength = (band.flux ?? []).map((flux, n) => (known(flux) ? Math.abs(flux) / band.error[n] : -1));
  return band.epochs?.[strength.indexOf(largest(strength))];
}

function showBand(band, wanted) {
  const { epochs, templates } = band.stamps;
  const epoch = [wanted, strongestEpoch(band), band.stamps.strongest].find((each) => epochs.includes(each));
  Object.assign(detail, { band, epoch, template: templates[epochs.indexOf(epoch)] || epochs[0] });
  const button = (each) => html("button", { "aria-pressed": each === band, click: () => showBand(each) }, each.band);
  byId("bands").replaceChildren(...(detail.bands.length > 1 ? detail.bands.map(button) : []));
  drawStrip(band, showEpoch);
  if (band.flux) drawMatrices(band, (template) => changeView({ template }));
  byId("pairs-card").hidden = !band.flux;
  changeView({});
}

function changeView(changes) {
  const { band } = Object.assign(detail, changes);
  if (!band) return;
  const measured = detail.bands.filter((each) => each.flux);
  const calibrated = measured.some((each) => each.calibrated);
  const hasTotals = measured.some((each) => known(each.zero.constant));
  const [magnitudes, totals] = [showsMagnitudes() && calibrated, detail.totals && hasTotals];
  byId("totals").disabled = !hasTotals;
  press("differences", !totals);
  press("totals", totals);
  Object.assign(byId("magnitudes"), { disabled: !calibrated, title: calibrated ? "Key: m" : "There is no zero point" });
  byId("by-time").disabled = !HAS_TIMES;
  press("flux", !magnitudes);
  press("magnitudes", magnitudes);
  press("by-time", detail.byTime);
  press("by-epoch", !detail.byTime);
  if (measured.length) drawLightCurve(measured, { magnitudes, totals, byTime: detail.byTime }, showEpoch);
  if (band.flux) drawSingles(band, detail.template, detail.byTime);
  byId("curve-note").textContent = band.zero?.rule ? levelNote(band) : "";
  showEpoch(detail.epoch);
}

function showEpoch(epoch) {
  const band = detail.bands.find((each) => each.stamps.epochs.includes(epoch));
  if (!band) return;
  if (band !== detail.band) return showBand(band, epoch);
  detail.epoch = epoch;
  drawBlinker(band, epoch);
  for (const node of byId("detail").querySelectorAll("[data-epoch]")) {
    node.setAttribute("aria-selected", Number(node.dataset.epoch) === epoch);
  }
}

function saveCurve() {
  saveCsv(`${list.selected.id}.csv`, [`${RUN.columns.join(",")}\n`, ...detail.bands.map((band) => band.csv ?? "")]);
}

const nextIn = (items, item, step) => items[(items.indexOf(item) + step + items.length) % items.length];

function stepEpoch(step) {
  if (detail.band) showEpoch(nextIn(detail.band.stamps.epochs, detail.epoch, step));
}

function stepBand() {
  if (detail.band) showBand(nextIn(detail.bands, detail.band, 1));
}

function toggleBlink() {
  clearInterval(detail.timer);
  detail.timer = detail.timer ? null : setInterval(stepEpoch, BLINK_MS, 1);
  press("blink", Boolean(detail.timer));
}
