"""Whether a run on one of the `cases` is right, by the rules that are given there."""

import json
from pathlib import Path

import numpy as np
from astropy.table import Table

from simulators.small_series import ZERO_POINT


def judge(k, frames, curve, unit, tolerance):
    """Whether the light curve of transient k is right, and its figures."""
    wanted = [file for file, frame in frames.items() if not frame["saturated"][k]]
    files = [file for file in frames if file in curve]
    if len(files) < 2:
        return False, f"{len(files)} fluxes"
    flux, error = np.array([curve[file] for file in files]).T * unit
    true, noise = (np.array([frames[file][key][k] for file in files]) for key in ("flux", "noise"))
    flux, change = (v - np.average(v, weights=error**-2) for v in (flux, true))
    precision = np.sqrt((change**2 / error**2).sum())
    scale = (flux * change / error**2).sum() / precision**2 - 1
    miss, precise = abs(flux - change), (error < 10 * noise + 0.05 * true.max()).all()
    good = (miss < np.maximum(4 * error, tolerance * np.ptp(true))).all() and abs(scale) < max(tolerance, 3 / precision)
    figures = (
        f"{len(files)}/{len(wanted)} epochs, scale {scale:+.1%}±{1 / precision:.1%}, pull {(miss / error).max():.1f}"
    )
    figures += f", errors up to {(error / noise).max():.1f} x noise" + ("" if precise else " (too large)")
    figures += " (wide)" * bool((error > 3 * noise + 0.015 * true.max()).any())
    return good and precise and set(wanted) <= set(files), figures


def check(folder, out):
    """Whether the run in ``out`` is right about the case in ``folder``, and its figures in words."""
    truth = json.loads((folder / "truth.json").read_text())
    frames, log = truth["frames"], (out / "nn2.log").read_text() if (out / "nn2.log").exists() else ""
    if not (out / "lightcurves.ecsv").exists():
        last = log.strip().splitlines()[-1] if log else "no log"
        return bool(truth["refusal"]) and truth["refusal"] in last, "refused: " + last.partition("stopped: ")[2]
    names = "candidates", "rejected", "lightcurves", "epochs"
    found, rejected, points, epochs = (Table.read(out / f"{name}.ecsv") for name in names)
    reference = frames[json.loads((out / "run.json").read_text())["references"][0]]
    file_of = {row["epoch"]: Path(row["file"]).name for row in epochs if row["used"]}
    good, words, false = True, [], np.ones(len(found), bool)
    for k, (x, y) in enumerate(reference["at"]):
        distance = np.hypot(found["x"] - x, found["y"] - y)
        if not (distance < 2).any():
            good, near = False, rejected[np.hypot(rejected["x"] - x, rejected["y"] - y) < 4]
            reasons = ", ".join(f"{r['reason']} {r['significance']:.0f}σ" for r in near)
            words.append(f"MISSED ({reasons or 'no detection'})")
            continue
        false[distance.argmin()] = False
        rows = [r for r in points if r["id"] == found["id"][distance.argmin()] and not np.ma.is_masked(r["flux"])]
        curve = {file_of[r["epoch"]]: (r["flux"], r["fluxerr"]) for r in rows}
        unit = 10 ** (0.4 * (ZERO_POINT - 25)) if truth["calibrated"] else 1 / reference["throughput"]
        right, figures = judge(k, frames, curve, unit, truth["tolerance"])
        good &= right and distance.min() < 1 and all(np.ma.is_masked(r["zp"]) != truth["calibrated"] for r in rows)
        words.append(f"{distance.min():.2f} px, {figures}")
    return good and not false.any(), " | ".join([*words, f"{false.sum()} false"])
