// The page of one source, and what the user has chosen to see on it.
"use strict";

const BLINK_MS = 450;
const NOTHING_IN = {
  new: "The last run found nothing new, and saw nothing rise.",
  candidates: "This run has no candidates.",
  rejected: "This run has no rejected detections.",
};
// `magnitudes` is null until the user chooses: each source then has what suits it, as in `nn2 plot`.
const detail = {
  source: null, bands: [], band: null, epoch: 0, template: 0, timer: null,
  magnitudes: null, totals: false, byTime: HAS_TIMES, folded: false,
};
const measuredBands = () => detail.bands.filter((band) => band.flux);

// What is drawn: the user's choices, as far as this source allows them.
function currentView() {
  const magnitudes = detail.magnitudes ?? Boolean(detail.source?.quantity?.startsWith("mag"));
  const hasTotals = measuredBands().some((band) => known(band.zero.constant));
  const hasPeriod = HAS_TIMES && known(detail.source?.period);
  const across = detail.folded && hasPeriod ? "phase" : detail.byTime ? "time" : "epoch";
  const relative = magnitudes && !detail.band?.calibrated;
  return { magnitudes, relative, totals: detail.totals && hasTotals, across, hasTotals, hasPeriod };
}

function whyNoStamps(source) {
  if (!source) return LISTS[list.kind].length ? "Nothing passes the filter." : NOTHING_IN[list.kind];
  if (RUN.versions[source.key]) return "Its stamps and curves in report/ are missing, or belong to a later run.";
  return source.reason ? "Of the rejected detections, only the most significant and the marked have stamps." : "It has no stamps or light curve.";
}

async function showSource(source) {
  const [bands, cutout] = source ? await Promise.all([loadSource(source.key), loadCutout(source.key)]) : [[]];
  if (source !== list.selected) return;
  Object.assign(detail, { source, bands, band: null, totals: Boolean(source?.star), folded: true });
  byId("about").hidden = !source;
  byId("blink-card").hidden = byId("stamps-card").hidden = !bands.length;
  byId("curve-card").hidden = byId("pairs-card").hidden = !measuredBands().length;
  Object.assign(byId("nothing"), { hidden: bands.length > 0, textContent: whyNoStamps(source) });
  if (source) describeSource(source);
  drawCutout(source, cutout);
  if (bands.length) showBand(bands.find((band) => band.band === source.band) ?? bands[0], source.epoch);
  byId("detail").dataset.key = source?.key ?? "";
}

// Another band opens on the same night, as nearly as it can.
function epochNear(epochs, wanted) {
  const lags = epochs.map((epoch) => Math.abs(HAS_TIMES ? epochOf(epoch).mjd - epochOf(wanted).mjd : epoch - wanted));
  return epochs.includes(wanted) ? wanted : epochs[lags.indexOf(smallest(lags))];
}

function showBand(band, wanted) {
  const { epochs, templates, strongest } = band.stamps;
  const epoch = wanted ? epochNear(epochs, wanted) : strongest;
  Object.assign(detail, { band, epoch, template: templates[epochs.indexOf(epoch)] || epochs[0] });
  const button = (each) => html("button", { "aria-pressed": each === band, click: () => showBand(each, detail.epoch) }, each.band);
  byId("bands").replaceChildren(...(detail.bands.length > 1 ? detail.bands.map(button) : []));
  drawStrip(band, showEpoch);
  if (band.flux) drawMatrices(band, (template) => changeView({ template }));
  byId("pairs-card").hidden = !band.flux;
  changeView({});
}

function showChoices({ magnitudes, totals, across, hasTotals, hasPeriod }) {
  byId("totals").disabled = !hasTotals;
  byId("by-time").disabled = !HAS_TIMES;
  byId("by-phase").hidden = !hasPeriod;
  press("differences", !totals);
  press("totals", totals);
  press("flux", !magnitudes);
  press("magnitudes", magnitudes);
  for (const each of ["time", "epoch", "phase"]) press(`by-${each}`, each === across);
}

function changeView(changes) {
  const { band, source } = Object.assign(detail, changes);
  if (!band) return;
  const [view, measured] = [currentView(), measuredBands()];
  showChoices(view);
  const axis = measured.length && timeAxis(view.across, source, measured);
  if (axis) drawLightCurve(measured, view, axis, showEpoch);
  if (band.flux) drawSingles(band, detail.template, { ...axis, rules: [] });
  byId("curve-note").textContent = band.zero?.rule ? levelNote(band) : "";
  showEpoch(detail.epoch);
}

function readingAt(band, epoch) {
  const n = band.epochs?.indexOf(epoch);
  const point = known(band.flux?.[n]) && quantityOf(band, currentView())(band.flux[n], band.error[n]);
  return known(point.y) ? point.reading : "";
}

function showEpoch(epoch) {
  const band = detail.bands.find((each) => each.stamps.epochs.includes(epoch));
  if (!band) return;
  if (band !== detail.band) return showBand(band, epoch);
  detail.epoch = epoch;
  drawBlinker(band, epoch, detail.source.compass, readingAt(band, epoch));
  for (const node of byId("detail").querySelectorAll("[data-epoch]")) {
    node.setAttribute("aria-selected", Number(node.dataset.epoch) === epoch);
  }
}

function saveCurve() {
  const lines = measuredBands().flatMap((band) => band.csv.map(([before, after], n) => `${before},${band.epochs[n]},${after}`));
  saveCsv(`${detail.source.id}.csv`, [`${RUN.columns.join(",")}\n`, ...lines]);
}

const nextIn = (items, item, step) => items[(items.indexOf(item) + step + items.length) % items.length];

function stepEpoch(step) {
  if (detail.band) showEpoch(nextIn(detail.band.stamps.epochs, detail.epoch, step));
}

function stepBand() {
  if (detail.band) showBand(nextIn(detail.bands, detail.band, 1), detail.epoch);
}

function toggleBlink() {
  clearInterval(detail.timer);
  detail.timer = detail.timer ? null : setInterval(stepEpoch, BLINK_MS, 1);
  press("blink", Boolean(detail.timer));
}
