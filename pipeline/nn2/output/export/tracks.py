"""Which points of the movers' tracks are fit to report."""

import logging

import numpy as np
from astropy.table import Table

from nn2.errors import NN2Error, UsageError
from nn2.model.marks import BOGUS, REAL
from nn2.output.export.choice import marks_of, require_column
from nn2.output.export.request import UNMARKED, Request
from nn2.output.finished import FinishedRun
from nn2.output.report.encoding import floats
from nn2.wording import list_names

log = logging.getLogger(__name__)

FEWEST_POINTS = 2
"""One position is no track."""
SAME_EXPOSURE_DAYS = 2 / 86400
"""The chips of one exposure may be stamped this far apart."""
STRAIGHT_ARCSEC = 1.0
"""About the worst astrometry that is of use for an orbit."""


def chosen_points(run: FinishedRun, request: Request) -> Table:
    """Rows of ``movers.ecsv``, with each point's ``camera`` and its track's ``mark``."""
    if request.ids or request.classes or request.min_score is not None:
        raise UsageError("Movers have no id, class or score. Choose them with --track or --mark.")
    require_column(run, "movers", "track", "--format ades")
    if unknown := sorted(set(request.tracks) - set(run.movers["track"].tolist())):
        raise UsageError(f"{run.folder}: has no track {unknown[0]}; see movers.ecsv.")
    if not len(run.movers):
        raise NN2Error(f"{run.folder}: has no movers, so nothing was written.")
    if np.ma.getmaskarray(run.movers["ra"]).all():
        raise NN2Error(f"{run.folder}: the MPC needs RA and Dec, and the run has no WCS. Repeat it with --catalog.")
    points = _with_marks(run)
    if request.tracks:
        points = points[np.isin(points["track"], request.tracks)]
    if request.marks:
        require_column(run, "rejected", "mark", "--mark")
        points = points[np.isin(points["mark"], request.marks)]
    points = _fit_to_report(points, run)
    if not len(points):
        raise NN2Error(f"{run.folder}: no track is left to report, so nothing was written.")
    cameras = dict(run.epochs[run.epochs["used"]].iterrows("epoch", "camera"))
    points["camera"] = [cameras[epoch] for epoch in points["epoch"]]
    _warn_of_bent_tracks(points)
    return points


def _with_marks(run: FinishedRun) -> Table:
    """A point is marked among the detections. One that is real vouches for the others, unless they are bogus."""
    marks: dict[tuple, str] = {}
    for sources in (run.rejected, run.candidates):
        marked = sources[marks_of(sources) != UNMARKED]
        marks |= dict(zip(marked.iterrows("field", "x", "y"), marks_of(marked), strict=True))
    points = run.movers.copy()
    own = np.array([marks.get(place, UNMARKED) for place in points.iterrows("field", "x", "y")])
    is_vouched_for = np.isin(points["track"], points["track"][own == REAL]) & (own != BOGUS)
    points["mark"] = np.where(is_vouched_for, REAL, own)
    return points


def _fit_to_report(points: Table, run: FinishedRun) -> Table:
    points = _without(points, np.asarray(points["mark"] == BOGUS), "they are marked bogus")
    points = _without(points, np.ma.getmaskarray(points["ra"]), "their field has no WCS")
    is_stacked = np.array([_is_stack(run.epochs, epoch) for epoch in points["epoch"]], bool)
    points = _without(points, is_stacked, "a stack of exposures has no one time (run with --stack none)")
    lengths = np.bincount(points["track"])[points["track"]]
    return _without(points, lengths < FEWEST_POINTS, "no other point of their track remains")


def _is_stack(epochs: Table, epoch: int) -> bool:
    times = floats(epochs["mjd"])[floats(epochs["epoch"]) == epoch]
    return bool(np.ptp(times) > SAME_EXPOSURE_DAYS)


def _without(points: Table, is_left_out: np.ndarray, cause: str) -> Table:
    if is_left_out.any():
        tracks = list(map(str, np.unique(points["track"][is_left_out].tolist())))
        log.warning("Points of track %s are left out, since %s.", list_names(tracks), cause)
    return points[~is_left_out]


def _warn_of_bent_tracks(points: Table) -> None:
    tracks = points.group_by("track").groups
    if bent := [str(track["track"][0]) for track in tracks if _worst_miss_arcsec(track) > STRAIGHT_ARCSEC]:
        log.warning("Track %s has a point over %g″ from a straight path. Look at it before you report it.",
                    list_names(bent), STRAIGHT_ARCSEC)  # fmt: skip


def _worst_miss_arcsec(track: Table) -> float:
    ra, dec = np.radians(floats(track["ra"])), np.radians(floats(track["dec"]))
    directions = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])  # (point, 3)
    days = floats(track["mjd"]) - track["mjd"][0]
    terms = np.column_stack([np.ones(len(days)), days])
    on_path = terms @ np.linalg.lstsq(terms, directions)[0]
    misses = np.linalg.norm(np.cross(on_path, directions), axis=1)
    return float(3600 * np.degrees(misses.max()))
