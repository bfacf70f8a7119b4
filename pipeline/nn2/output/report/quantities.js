// What a light curve shows: fluxes or magnitudes, of the difference or the total.
"use strict";

// A flux below this many errors is shown as an upper limit, at that many errors.
const LIMIT_SIGMAS = 3;
const MAG_PER_FRACTION = 2.5 / Math.LN10;

const toMagnitude = (flux, zeroPoint = RUN.zeroPoint) => zeroPoint - 2.5 * Math.log10(flux);
const inFlux = (flux, error) => ({ y: flux, low: flux - error, high: flux + error });

// The flux of relative magnitude 0: a star's median, or else the highest point that is surely high.
function referenceFlux(band, added, totals) {
  const points = band.flux.map((flux, n) => [flux, band.error[n]]).filter(([flux]) => known(flux));
  const sureness = totals ? ([flux]) => flux : ([flux, error]) => flux - LIMIT_SIGMAS * error;
  points.sort((a, b) => sureness(a) - sureness(b));
  const [flux, error] = points.at(totals ? points.length >> 1 : -1) ?? [];
  return Math.max(flux + added, LIMIT_SIGMAS * error);
}

// A function from a flux and its error to a point and its `reading`, as the columns of lightcurves.ecsv have it.
// The constant light's error moves all points together, so the bars leave it out.
function quantityOf(band, { magnitudes, totals, relative }) {
  const { zero } = band;
  const [added, shared] = totals ? [zero.constant ?? NaN, zero.constantError] : [0, zero.error];
  const name = (relative ? "relative " : "") + (totals ? "total " : "") + (magnitudes ? "magnitude" : "flux");
  const zeroPoint = relative ? 2.5 * Math.log10(referenceFlux(band, added, totals)) : RUN.zeroPoint;
  const magnitudeOf = (flux) => toMagnitude(flux, zeroPoint);
  return (difference, own) => {
    const [flux, error] = [difference + added, Math.hypot(own, shared)];
    if (!magnitudes) return { ...inFlux(flux, own), reading: `${name} ${withError(flux, totals ? error : own)}` };
    if (flux < LIMIT_SIGMAS * error) {
      const y = magnitudeOf(LIMIT_SIGMAS * error);
      return { y, limit: true, reading: `${name} > ${fixed(y, 2)} (${LIMIT_SIGMAS}σ)` };
    }
    const bar = totals ? own : error;
    const reading = `${name} ${withError(magnitudeOf(flux), (MAG_PER_FRACTION * (relative ? bar : error)) / flux)}`;
    return { y: magnitudeOf(flux), low: magnitudeOf(flux - bar), high: magnitudeOf(flux + bar), reading };
  };
}
