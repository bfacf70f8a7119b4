// What a light curve is drawn against: time, epoch or phase.
"use strict";

// Long MJDs crowd an axis, so a shorter series counts from its first day.
const SHORT_SERIES_DAYS = 10;
const SEASON_GAP_DAYS = 100;
const MOST_SEASONS = 6;
// Of the time that was observed.
const GAP_SHARE = 0.12;

// `across` is "time", "epoch" or "phase". The source's brightest point has phase 0.5, which leaves its maximum whole.
function timeAxis(across, source, bands) {
  if (across === "epoch") return { place: (epoch) => epoch, xLabel: "epoch", wholeX: true };
  if (across === "phase") {
    const turns = (epoch) => (epochOf(epoch).mjd - epochOf(source.epoch).mjd) / source.period + 0.5;
    const place = (epoch) => turns(epoch) - Math.floor(turns(epoch));
    return { place, xRange: [-0.03, 1.03], xLabel: `phase, for a period of ${withError(source.period, source.periodError)} d` };
  }
  const times = bands.flatMap((band) => band.epochs.map((epoch) => epochOf(epoch).mjd));
  const { at, ...axis } = seasonsOf(times).length > 1 ? brokenAxis(seasonsOf(times)) : plainAxis(times);
  const rules = source.height.kind === "peak" ? [{ x: at(source.height.mjd), label: "peak" }] : [];
  return { ...axis, place: (epoch) => at(epochOf(epoch).mjd), rules };
}

function plainAxis(times) {
  const origin = largest(times) - smallest(times) < SHORT_SERIES_DAYS ? Math.floor(smallest(times)) : 0;
  return { at: (mjd) => mjd - origin, xLabel: origin ? `MJD − ${origin}` : "MJD" };
}

// The first and last time of each. A series that is mostly long gaps has no seasons, and counts as one.
function seasonsOf(times) {
  const seasons = [];
  for (const mjd of [...times].sort((a, b) => a - b)) {
    if (mjd - seasons.at(-1)?.last < SEASON_GAP_DAYS) seasons.at(-1).last = mjd;
    else seasons.push({ first: mjd, last: mjd });
  }
  const hasLength = seasons.some(({ first, last }) => last - first > SHORT_SERIES_DAYS);
  return hasLength && seasons.length <= MOST_SEASONS ? seasons : [{ first: seasons[0]?.first, last: seasons.at(-1)?.last }];
}

// The months between seasons would take most of the axis, so they shrink to a strip.
function brokenAxis(seasons) {
  const observed = seasons.reduce((sum, { first, last }) => sum + last - first, 0);
  const gap = Math.min(GAP_SHARE * observed, SEASON_GAP_DAYS);
  let length = -gap;
  for (const season of seasons) {
    season.start = length + gap;
    length = season.start + season.last - season.first;
  }
  const at = (mjd) => {
    const n = Math.max(seasons.findLastIndex(({ first }) => first <= mjd), 0);
    const { start, first, last } = seasons[n];
    if (mjd <= last || n === seasons.length - 1) return start + mjd - first;
    return start + last - first + (gap * (mjd - last)) / (seasons[n + 1].first - last);
  };
  const ticksOf = ({ first, last }, count) => {
    const round = last > first ? roundTicks(first, last, (count * (last - first)) / length) : [];
    return round.length ? round : [{ value: first, text: fixed(first, 0) }];
  };
  const ticks = (count) => seasons.flatMap((season) => ticksOf(season, 2 * count)).map(({ value, text }) => ({ value: at(value), text }));
  const breaks = seasons.slice(1).map(({ start }) => start - gap / 2);
  return { at, ticks, breaks, xLabel: "MJD, without the gaps between seasons" };
}
