"""Score a run on a survey drawn by make_survey or make_raw_survey. Several runs are scored as if they were joined.

Only variables with enough visits count: nine frames of make_survey, or three nights of make_raw_survey. S/N is that of
the variation, over all visits and bands. A figure that the run or the survey cannot be asked is 0, or NaN for the bias.

frames_used         share of the science frames that were used; each chip of a mosaic is one
complete_10         share found within 0.8 arcseconds, of the variables_10 that have S/N over 10
complete_faint      the same, of the variables_faint that have S/N 7 to 10
false               candidates where nothing varies within 1.2 arcseconds
asteroids_mistaken  candidates that are an asteroid, and whose `class` is not "one night"
duplicates          second copies of a variable
points_kept         share of a found variable's nights and bands that have a flux
pull_rms            RMS of error / fluxerr, about each band's mean
over_noise          RMS error of the transients' fluxes over the photon noise, with all other light known
flux_bias           median fractional error of the amplitude, above S/N 50
classes_right       above S/N 15: share with the right `class`
hosts_right         of those transients: share with the host within 1.5 arcseconds, or rightly with none
peaks_right         of those whose peak was observed: share with `peak_mjd` within 4 days
levels_right        of those transients' bands: share whose zero level is true, within an error that is of some use
levels_silent       share that are wrong without the flag UNCERTAIN_ZERO; levels_warned is the share with that flag
movers_linked       share of the asteroids on three frames or more that are in movers.ecsv
static_complete     share in sources.ecsv, of the isolated stars and galaxies from r = 16.5 to 21 (raw: I = 19 to 23)
static_typed        share of those with the right `extended`
static_mags         share of those with `mag_i` (raw: `mag_I`) within 0.05 for a star, or 0.25 for a galaxy
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from simulators import tables
from simulators.make_survey import varies

UNCERTAIN_ZERO = 1024  # the source flag
SAME_VISIT_DAYS, SAME_NIGHT_DAYS = 0.02, 0.3
FOUND_ARCSEC, RELATED_ARCSEC = 0.8, 1.2


@dataclass(frozen=True)
class Rules:
    """What depends on the survey. These are make_survey's; another gives its own in the metadata of objects.ecsv."""

    frames: int
    least_visits: int = 9
    visits_near_peak: int = 8  # a peak was observed if so many lie within 15 days of it
    static_band: str = "i"
    static_range: tuple = (16.5, 21)  # of `mag`


@dataclass(frozen=True)
class Variable:
    """A true variable with enough visits, and what the run made of it."""

    truth: Table.Row
    points: Table
    signal: float  # S/N
    candidate: Table.Row | None

    @property
    def is_transient(self):
        return self.truth["kind"] == "transient"

    def rows_in(self, table):
        return table[table["id"] == self.candidate["id"]]


def column(table, name):
    """As floats, with NaN where it is masked or missing."""
    return tables.column(table, name) if name in table.colnames else np.full(len(table), np.nan)


def cell(row, name):
    return column(row.table, name)[row.index]


def mean(values):
    return float(np.mean(values)) if len(values) else 0.0


def rms(values):
    return np.sqrt(mean(np.square(values)))


def _vectors_arcsec(table):
    ra = np.radians(np.nan_to_num(column(table, "ra")))
    dec = np.radians(np.nan_to_num(column(table, "dec"), nan=-90))
    return np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)] * 206265


def nearest(places, table):
    """The distance in arcseconds from each row of `places` to the nearest of `table`, and that row."""
    if not len(table):
        return np.full(len(places), np.inf), np.zeros(len(places), int)
    return KDTree(_vectors_arcsec(table)).query(_vectors_arcsec(places))


def joined(folders, name):
    """The table of that name in all folders that have one, with ids that stay apart."""
    paths = [folder / f"{name}.ecsv" for folder in folders]
    parts = [Table.read(path) for path in paths if path.exists()]
    for k, table in enumerate(parts):
        if "id" in table.colnames:
            table["id"] = table["id"] + k * 10**9
    return vstack(parts, metadata_conflicts="silent") if parts else Table()


def about_mean(values, errors, bands):
    """Values less their band's weighted mean."""
    means = {band: np.average(values[bands == band], weights=errors[bands == band] ** -2) for band in set(bands)}
    return values - [means[band] for band in bands]


def clear_of_asteroids(objects, points, movers):
    """Whether each point has no asteroid within 3 arcseconds: the truth leaves out their light."""
    clear = np.ones(len(points), bool)
    for mover in movers:
        rows = np.flatnonzero(points["file"] == mover["file"])
        distance, _ = nearest(objects[points["object"][rows]], Table(mover))
        clear[rows] &= distance > 3
    return clear


def match_variables(objects, points, found, rules):
    distance, nearest_row = nearest(objects, found)
    variables = []
    for visits in points.group_by("object").groups:
        row = visits["object"][0]
        if objects["visits"][row] < rules.least_visits:
            continue
        flux, error, bands = (np.array(visits[key]) for key in ("flux", "error", "band"))
        signal = np.linalg.norm(about_mean(flux, error, bands) / error)
        candidate = found[nearest_row[row]] if distance[row] < FOUND_ARCSEC else None
        variables.append(Variable(objects[row], visits, signal, candidate))
    return variables


def score_frames(epochs, rules):
    used = epochs["file"][np.asarray(epochs["used"], bool)]
    return len({Path(file).name for file in used}) / rules.frames


def score_candidates(objects, movers, found):
    offset, owner = nearest(found, objects[varies(objects)])
    is_variable = offset <= RELATED_ARCSEC
    is_asteroid = ~is_variable & (nearest(found, movers)[0] < RELATED_ARCSEC)
    return {
        "false": np.sum(~is_variable & ~is_asteroid),
        "asteroids_mistaken": np.sum(is_asteroid & (found["class"] != "one night")),
        "duplicates": np.sum(is_variable) - len(set(owner[is_variable])),
    }


def score_curve(truth, curve, rules):
    """The share of the true nights and bands with a flux; the pulls and errors over the photon noise; the flux bias."""
    flux, error = column(curve, "flux"), column(curve, "fluxerr")
    is_other_band = np.array(curve["band"])[:, None] != truth["band"]
    days_apart = np.abs(column(curve, "mjd")[:, None] - truth["mjd"]) + is_other_band  # (measured, true)
    days_apart[~np.isfinite(flux * error)] = np.inf
    kept = np.mean(days_apart.min(0) < SAME_NIGHT_DAYS)
    partners = truth[days_apart.argmin(1)]
    rows = np.flatnonzero((days_apart.min(1) < SAME_VISIT_DAYS) & partners["clear"])
    visits = partners[rows]
    if len(rows) < min(4, rules.least_visits) or not np.any(visits["flux"]):
        return kept, [], [], np.nan

    error, bands = error[rows], np.array(visits["band"])
    measured = about_mean(flux[rows], error, bands)
    true = about_mean(np.array(visits["flux"]), error, bands)
    degrees_of_freedom = len(rows) - len(set(bands))
    miss = (measured - true) * np.sqrt(len(rows) / degrees_of_freedom)
    scale = np.sum(measured * true / error**2) / np.sum(true**2 / error**2)
    return kept, miss / error, miss / visits["error"], scale - 1


def score_curves(variables, curves, rules):
    shares_kept, all_pulls, transient_misses, biases = [], [], [], []
    for variable in variables:
        kept, pulls, misses, bias = score_curve(variable.points, variable.rows_in(curves), rules)
        shares_kept.append(kept)
        all_pulls.extend(pulls)
        if variable.is_transient:
            transient_misses.extend(misses)
        if variable.signal > 50 and np.isfinite(bias):
            biases.append(bias)
    return {
        "points_kept": mean(shares_kept),
        "pull_rms": rms(all_pulls),
        "over_noise": rms(transient_misses),
        "flux_bias": np.median(biases) if biases else np.nan,
    }


def is_class_right(variable, objects):
    """A transient at its host's centre may pass for a nucleus."""
    truth, stated = variable.truth, variable.candidate["class"]
    host = objects[truth["host"]]
    from_host_arcsec = np.hypot(truth["ra"] - host["ra"], truth["dec"] - host["dec"]) * 3600
    is_central = variable.is_transient and truth["host"] >= 0 and from_host_arcsec < 0.6
    return stated == truth["kind"] or (is_central and stated == "nuclear")


def is_host_right(variable, objects):
    candidate = variable.candidate
    host = objects[variable.truth["host"]]
    ra_miss = (cell(candidate, "host_ra") - host["ra"] + 180) % 360 - 180
    miss_arcsec = np.hypot(ra_miss, cell(candidate, "host_dec") - host["dec"]) * 3600
    if variable.truth["host"] >= 0:
        return miss_arcsec < 1.5
    return "host_ra" in candidate.colnames and np.isnan(miss_arcsec)


def is_peak_observed(variable, rules):
    days = variable.points["mjd"] - variable.truth["peak_mjd"]
    return days.min() < 0 < days.max() and np.sum(np.abs(days) < 15) >= rules.visits_near_peak


def score_descriptions(variables, objects, rules):
    peaked = [each for each in variables if is_peak_observed(each, rules)]
    peak_misses = [cell(each.candidate, "peak_mjd") - each.truth["peak_mjd"] for each in peaked]
    return {
        "classes_right": mean([is_class_right(each, objects) for each in variables]),
        "hosts_right": mean([is_host_right(each, objects) for each in variables if each.is_transient]),
        "peaks_right": mean(np.abs(peak_misses) < 4),
    }


def judge_levels(truth, curve, levels):
    """For each band of a transient: whether its fluxes count from the true zero, with an error that is of some use."""
    flux, error = column(curve, "flux"), column(curve, "fluxerr")
    right = []
    for band, stated in zip(levels["band"], column(levels, "error"), strict=True):
        visits = truth[(truth["band"] == band) & truth["clear"]]
        days_apart = np.abs(column(curve, "mjd")[:, None] - visits["mjd"])
        has_truth = days_apart.min(1, initial=1) < SAME_VISIT_DAYS
        rows = np.flatnonzero((curve["band"] == band) & np.isfinite(flux * error) & has_truth)
        if len(rows) < 3:
            continue
        true = visits["flux"][days_apart.argmin(1)[rows]]
        weights = error[rows] ** -2
        miss = np.average(flux[rows] - true, weights=weights)
        allowed = 4 * np.hypot(stated, weights.sum() ** -0.5) + 0.01 * true.max()
        useful = 2 * np.median(error[rows]) + 0.03 * true.max()
        right.append(abs(miss) < allowed and stated < useful)
    return right


def score_levels(transients, curves, levels):
    right, warned = [], []
    for transient in transients:
        bands = judge_levels(transient.points, transient.rows_in(curves), transient.rows_in(levels))
        right += bands
        warned += [bool(transient.candidate["flags"] & UNCERTAIN_ZERO)] * len(bands)
    right, warned = np.array(right, bool), np.array(warned, bool)
    return {"levels_right": mean(right), "levels_silent": mean(~right & ~warned), "levels_warned": mean(warned)}


def score_movers(movers, tracks):
    """The share linked, of the asteroids that stand on three frames or more."""
    if not len(movers):
        return 0.0
    asteroids = [points for points in movers.group_by("track").groups if points["inside"].sum() >= 3]
    return mean([nearest(points, tracks)[0].min() < 1 for points in asteroids])


def score_static(objects, sources, rules):
    """Of the brighter stars and galaxies that have no neighbour within 4 arcseconds."""
    if not len(sources):
        return {"static_complete": 0.0, "static_typed": 0.0, "static_mags": 0.0}
    bright, faint = rules.static_range
    is_in_range = (objects["mag"] > bright) & (objects["mag"] < faint)
    places = np.c_[objects["ra"], objects["dec"]]
    is_isolated = KDTree(places).query_ball_point(places, 4 / 3600, return_length=True) == 1
    wanted = objects[~varies(objects) & is_in_range & is_isolated & (objects["visits"] >= rules.least_visits)]

    distance, row = nearest(wanted, sources)
    is_found = distance < 0.6
    is_galaxy = wanted["kind"] == "galaxy"
    is_typed = column(sources, "extended")[row] == is_galaxy
    miss = np.abs(column(sources, f"mag_{rules.static_band}")[row] - wanted[rules.static_band])
    is_measured = miss < np.where(is_galaxy, 0.25, 0.05)
    return {
        "static_complete": mean(is_found),
        "static_typed": mean(is_typed[is_found]),
        "static_mags": mean(is_measured[is_found]),
    }


def score(survey, *runs):
    """The figures of the output folders `runs`, on the survey in the folder `survey`."""
    survey, runs = Path(survey), [Path(run) for run in runs]
    objects, points = (Table.read(survey / f"{name}.ecsv") for name in ("objects", "points"))
    movers = joined([survey], "movers")
    points["clear"] = clear_of_asteroids(objects, points, movers)
    files = list((survey / "images").glob("*/*.fits"))
    rules = Rules(**{"frames": len(files)} | objects.meta.get("scoring", {}))

    candidates, curves = joined(runs, "candidates"), joined(runs, "lightcurves")
    found = candidates[~np.asarray(candidates["forced"], bool)]
    found["class"] = np.array(found["class"], str) if "class" in found.colnames else np.full(len(found), "")
    variables = match_variables(objects, points, found, rules)
    above_10 = [each for each in variables if each.signal > 10]
    faint = [each for each in variables if 7 < each.signal <= 10]
    recovered = [each for each in variables if each.candidate is not None]
    strong = [each for each in recovered if each.signal > 15]
    strong_transients = [each for each in strong if each.is_transient]

    figures = {
        "frames_used": score_frames(joined(runs, "epochs"), rules),
        "complete_10": mean([each.candidate is not None for each in above_10]),
        "complete_faint": mean([each.candidate is not None for each in faint]),
        **score_candidates(objects, movers, found),
        **score_curves(recovered, curves, rules),
        **score_descriptions(strong, objects, rules),
        **score_levels(strong_transients, curves, joined(runs, "zero_levels")),
        "movers_linked": score_movers(movers, joined(runs, "movers")),
        **score_static(objects, joined(runs, "sources"), rules),
    }
    return tables.rounded(figures) | {"variables_10": len(above_10), "variables_faint": len(faint)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("survey", help="the folder that the simulator wrote")
    parser.add_argument("runs", nargs="+", metavar="run", help="an output folder of nn2")
    args = parser.parse_args()
    print(json.dumps(score(args.survey, *args.runs), indent=1))


if __name__ == "__main__":
    main()
