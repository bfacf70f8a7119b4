// Numbers, dates and coordinates as text.
"use strict";

const UNIX_EPOCH_MJD = 40587;
const DAY_MS = 86400e3;

const fixed = (value, decimals) => (known(value) ? value.toFixed(decimals).replace("-", "−") : "–");
const percent = (value) => `${short(100 * value)}%`;
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

// Three significant digits, and no exponent for everyday sizes.
function short(value) {
  if (!known(value)) return "–";
  const size = Math.abs(value);
  if (size && (size >= 1e6 || size < 1e-3)) return value.toExponential(1).replace("e+", "e").replace(/^-/, "−");
  return fixed(value, size ? clamp(2 - Math.floor(Math.log10(size)), 0, 5) : 0);
}

// With the decimals that give the error two digits.
function withError(value, error) {
  const decimals = 1 - Math.floor(Math.log10(error));
  if (!(decimals <= 9)) return `${short(value)} ± ${short(error)}`;
  return [value, error].map((each) => fixed(each, Math.max(decimals, 0))).join(" ± ");
}

const isoTime = (mjd) => new Date((mjd - UNIX_EPOCH_MJD) * DAY_MS).toISOString();
const dayOf = (mjd) => isoTime(mjd).slice(0, 10);
const onDay = (mjd) => `MJD ${fixed(mjd, 2)} (${dayOf(mjd)})`;
const atMinute = (mjd) => `MJD ${fixed(mjd, 4)} (${dayOf(mjd)} ${isoTime(mjd).slice(11, 16)} UTC)`;

function sexagesimal(value, decimals, turn) {
  const unit = 10 ** decimals;
  const seconds = Math.round(Math.abs(value) * 3600 * unit) / unit;
  const whole = [(seconds / 3600) % turn, (seconds / 60) % 60].map((part) => String(Math.floor(part)).padStart(2, "0"));
  return [...whole, (seconds % 60).toFixed(decimals).padStart(decimals + 3, "0")].join(":");
}

const onSky = ({ ra, dec }) => `${sexagesimal(ra / 15, 2, 24)} ${dec < 0 ? "-" : "+"}${sexagesimal(dec, 1, 360)}`;
const onGrid = ({ x, y }) => `${fixed(x, 1)} ${fixed(y, 1)}`;
