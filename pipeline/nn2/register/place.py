"""The one way that a frame gets its final place: it is fitted to the mean of all other lists of the same stars."""

from dataclasses import replace

import numpy as np

from nn2.register.fit import Fit, fit_mapping, similarity
from nn2.register.mapping import Mapping, lattice
from nn2.register.match import FEWEST_MATCHES
from nn2.register.observations import Observations
from nn2.register.placement import Placement
from nn2.register.sphere import SkyMap
from nn2.register.stars import FIELD, Stars
from nn2.register.tracks import Consensus, follow

NOTABLE_DISTORTION_PX = 0.02
CONFIRMATION = 4.0
"""By how much the headers' distortion must lower the information criterion, to be believed."""
FEWEST_TO_CORRECT = 12
"""With fewer stars a frame is better placed by a joint solution alone."""
ROUNDS = 2


def place_frames(
    starts: dict[str, Mapping], fixed: dict[str, Stars], seen: Observations, grid: SkyMap | None, *, are_solved: bool
) -> dict[str, Placement]:
    """Fit each frame to the others, and to the stars that are on the grid already.

    Parameters
    ----------
    starts
        For each frame, a map onto the grid that is good enough to identify its stars.
    fixed
        Lists that do not move: the stars of the field's placed frames, and the catalogue.
    seen
        The frames' stars and headers.
    grid
        Its WCS, if it has one.
    are_solved
        The starts are a joint solution. A frame then only takes up what that leaves: mostly the turbulence of the air.

    Returns
    -------
    dict of Placement
        Without flux scales.
    """
    placements = {name: Placement(mapping) for name, mapping in starts.items()}
    for _ in range(1 if are_solved else ROUNDS):
        placed = fixed | {name: seen.stars(name).mapped(each.mapping) for name, each in placements.items()}
        consensus = Consensus(follow(placed), placed)
        if not are_solved:
            _move_onto_field(consensus)
        for name, placement in placements.items():
            stars, start = seen.stars(name), placement.mapping
            rows, target, variance = consensus.seen_by_others(name)
            if len(rows) < (FEWEST_TO_CORRECT if are_solved else FEWEST_MATCHES):
                placements[name] = _as_it_stands(start, stars.xy[rows], target)
                continue
            if are_solved:
                fit = fit_mapping(start, stars.xy[rows], target, variance)
            else:
                fit = _fit_afresh(start, stars.xy[rows], target, variance, seen.headers.get(name), grid)
            placements[name] = Placement(fit.mapping, rms_px=fit.rms, matches=int(fit.inliers.sum()))
            consensus.move(name, fit.mapping.forward(stars.xy))
    return placements


def _as_it_stands(mapping: Mapping, xy: np.ndarray, target: np.ndarray) -> Placement:
    rms_px = np.sqrt(np.mean((mapping.forward(xy) - target) ** 2)) if len(xy) else 0
    return Placement(mapping, rms_px=float(rms_px), matches=len(xy))


def _move_onto_field(consensus: Consensus) -> None:
    """The field's stars may not move, so all frames move the opposite way, by the affine part of those stars' fit.

    Else many new frames would hold each other where their first link put them.
    """
    rows, target, variance = consensus.seen_by_others(FIELD)
    if len(rows) < FEWEST_MATCHES:
        return
    xy = consensus.placed[FIELD].xy[rows]
    corner, (width, height) = xy.min(axis=0), np.ptp(xy, axis=0).astype(int) + 1
    fit = fit_mapping(Mapping((height, width), offset=corner), xy - corner, target, variance)
    design = np.column_stack([fit.mapping.forward(xy - corner), np.ones(len(xy))])
    shift = np.linalg.lstsq(design, xy - design[:, :2], rcond=None)[0]
    for name in [name for name in consensus.placed if name != FIELD]:
        placed = consensus.placed[name].xy
        consensus.move(name, placed + placed @ shift[:2] + shift[2])


def _fit_afresh(
    rough: Mapping, xy: np.ndarray, target: np.ndarray, variance: np.ndarray, sky: SkyMap | None, grid: SkyMap | None
) -> Fit:
    """With as few terms as the stars call for, and with the headers' distortion if they confirm it."""
    plain = Mapping(rough.shape).mirrored() if rough.is_mirrored else Mapping(rough.shape)
    fit = fit_mapping(plain, xy, target, variance)
    if sky is None or grid is None or max(sky.mapping.bend_px, grid.mapping.bend_px) < NOTABLE_DISTORTION_PX:
        return fit
    informed = fit_mapping(_through_headers(fit.mapping, sky.mapping, grid.mapping), xy, target, variance)
    informed = replace(informed, terms=max(informed.terms, min(fit.terms, 2)))  # It took over the plain fit's turn.
    common = np.minimum(fit.variance, informed.variance)
    return informed if informed.cost(common) < fit.cost(common) - CONFIRMATION else fit


def _through_headers(rough: Mapping, own: Mapping, grid: Mapping) -> Mapping:
    """Undo the frame's distortion, shift and turn as the stars demand, and apply the reference's distortion."""
    if own.is_mirrored != (grid.is_mirrored != rough.is_mirrored):
        own = own.mirrored()
    xy = lattice(rough.shape)
    return own.followed_by(*similarity(own.forward(xy), grid.forward(rough.forward(xy)))).undone_by(grid)
