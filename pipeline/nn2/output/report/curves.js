// A candidate's light curve.
"use strict";

const SYSTEM_NAMES = { ab: "AB", vega: "Vega" };
const fluxUnit = (bands) => (bands.every((band) => band.calibrated) ? `1 = mag ${RUN.zeroPoint}` : "counts");
const magnitudeSystems = (bands) => [...new Set(bands.map((band) => SYSTEM_NAMES[band.zpsys]))].join(", ");

function levelNote(band) {
  const { rule, error, constant, constantError } = band.zero;
  const unit = band.calibrated ? `in flux (${fluxUnit([band])})` : "counts";
  const notes = [`Zero level of band ${band.band}: ${rule.replace("auto: ", "")}; good to ${short(error)} ${unit}.`];
  if (known(constant)) {
    const clear = band.calibrated && constant > LIMIT_SIGMAS * constantError;
    const magnitude = clear ? `, or magnitude ${withError(toMagnitude(constant), (MAG_PER_FRACTION * constantError) / constant)}` : "";
    notes.push(`Constant point source: ${withError(constant, constantError)}${magnitude}.`);
  }
  return notes.join(" ");
}

function curvePoints(band, axis, quantity, choose) {
  const points = band.epochs.map((epoch, n) => {
    if (!known(band.flux[n])) return {};
    const point = quantity(band.flux[n], band.error[n]);
    const { mjd } = epochOf(epoch);
    const flags = pointFlags(band, epoch).map((flag) => flag.meaning);
    const title = [`Epoch ${epoch}, band ${band.band}`, known(mjd) && atMinute(mjd), point.reading, ...flags].filter(Boolean).join("\n");
    const style = { colour: bandColour(band.band), hollow: band.baseline[n] };
    return { x: axis.place(epoch), ...point, ...style, title, ...(choose && { epoch, click: () => choose(epoch) }) };
  });
  return points.filter((point) => known(point.y));
}

function valueLabel(bands, { magnitudes, totals, relative }) {
  if (relative) return `relative mag (0 = ${totals ? "median" : "brightest"})`;
  return (totals ? "total " : "") + (magnitudes ? `magnitude (${magnitudeSystems(bands)})` : `flux (${fluxUnit(bands)})`);
}

function drawLightCurve(bands, view, axis, choose) {
  const { magnitudes, totals, relative } = view;
  const shown = magnitudes && !relative ? bands.filter((band) => band.calibrated) : bands;
  const points = shown.flatMap((band) => curvePoints(band, axis, quantityOf(band, view), choose));
  if (magnitudes || totals) points.forEach((point) => (point.hollow = false));
  const yLabel = valueLabel(shown, view);
  drawChart(byId("curve"), { ...axis, points, yLabel, height: 244, inverted: magnitudes, withZero: !magnitudes && !totals });
  const entries = shown.map((band) => ["●", bandColour(band.band), `band ${band.band}`]);
  if (points.some((point) => point.limit)) entries.push(["▽", "inherit", `${LIMIT_SIGMAS}σ limit`]);
  if (points.some((point) => point.hollow)) entries.push(["○", "inherit", "sets the zero level"]);
  byId("curve").append(legend(entries));
}
