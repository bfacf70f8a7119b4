"""Register an ordinary series onto the pixels of one of its frames."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from nn2.model.frame import FrameSummary
from nn2.register.fit import Fit, fit_mapping, similarity
from nn2.register.mapping import Mapping, lattice
from nn2.register.match import FEWEST_MATCHES, find_match
from nn2.register.placement import Placement
from nn2.register.reference import choose_reference, reference_wcs
from nn2.register.solution import AstrometricSolution, placement_of
from nn2.register.sphere import SkyMap, header_maps, separation_arcsec
from nn2.register.stars import Stars
from nn2.register.tracks import Consensus, follow

FIRST_ANCHORS = 4
"""A frame is compared with this many of a group's best frames, and with those that reach new sky."""
NEW_SKY_SHARE = 0.1
SAMPLED_STARS = 100
HINT_REACH = 4.0
"""In field radii. Headers that point further apart are wrong, and only their orientation is a hint."""
NOTABLE_DISTORTION_PX = 0.02
CONFIRMATION = 4.0
"""By how much the headers' distortion must lower the information criterion, to be believed."""
ROUNDS = 2


def lay_out_series(frames: list[FrameSummary], stars: dict[str, Stars], reference: str | None) -> AstrometricSolution:
    """Place the frames (given best first) that are joined to the reference, or else the largest group of them."""
    skies = header_maps(frames)
    group = _largest_group([frame.name for frame in frames], stars, skies, reference)
    members = [frame for frame in frames if frame.name in group]
    reference = reference or choose_reference(members, group, skies)
    names = [reference] + [frame.name for frame in members if frame.name != reference]
    mappings = {name: _rebased(group[name], group[reference]) for name in names} | {
        reference: Mapping(group[reference].shape)
    }
    for _ in range(ROUNDS):
        placed = {name: stars[name].mapped(mappings[name]) for name in names}
        consensus = Consensus(follow([{name: placed[name]} for name in names]), placed)
        placements = _refine(consensus, stars, mappings, skies)
        mappings = {name: placement.mapping for name, placement in placements.items()}
    return AstrometricSolution(placements, consensus, reference, reference_wcs(members, reference, mappings, skies))


def hints_between(shape: tuple[int, int], sky: SkyMap | None, other: SkyMap | None) -> list[Mapping]:
    """What the headers say of the map from one frame to another, and the guess that nothing has turned."""
    if sky is None or other is None:
        return [Mapping(shape)]
    if separation_arcsec(sky.plane.centre, other.plane.centre) > HINT_REACH * (sky.radius_arcsec + other.radius_arcsec):
        sky = replace(sky, plane=other.plane)
    hint = sky.onto(other)
    return [hint, Mapping(shape)] if hint.magnification > 0 else [Mapping(shape)]


def fit_frame(
    rough: Mapping, xy: np.ndarray, target: np.ndarray, variance: np.ndarray, sky: SkyMap | None, grid: SkyMap | None
) -> Fit:
    """Fit a frame afresh to the grid, with the headers' distortion if the matches confirm it."""
    plain = Mapping(rough.shape, np.diag([1.0, np.sign(np.linalg.det(rough.matrix))]))
    fit = fit_mapping(plain, xy, target, variance)
    if sky is None or grid is None or max(_bend_px(sky.mapping), _bend_px(grid.mapping)) < NOTABLE_DISTORTION_PX:
        return fit
    informed = fit_mapping(_through_headers(fit.mapping, sky.mapping, grid.mapping), xy, target, variance)
    informed = replace(informed, terms=max(informed.terms, min(fit.terms, 2)))  # It took over the plain fit's turn.
    common = np.minimum(fit.variance, informed.variance)
    return informed if informed.cost(common) < fit.cost(common) - CONFIRMATION else fit


def new_sky_share(frames: list[Mapping], known: list[Mapping]) -> np.ndarray:
    """The share of each frame that lies on none of the known ones."""
    points = np.array([frame.forward(lattice(frame.shape, 12)) for frame in frames])
    return 1 - np.any([frame.covers(points, margin_px=1) for frame in known], axis=0).mean(axis=1)


def _largest_group(
    names: list[str], stars: dict[str, Stars], skies: dict[str, SkyMap], reference: str | None
) -> dict[str, Mapping]:
    if reference is not None:
        return _group_around(reference, names, stars, skies)
    largest: dict[str, Mapping] = {}
    waiting = names
    while len(waiting) > len(largest):
        group = _group_around(waiting[0], waiting, stars, skies)
        waiting = [name for name in waiting if name not in group]
        largest = max(largest, group, key=len)
    return largest


def _group_around(seed: str, names: list[str], stars: dict[str, Stars], skies: dict[str, SkyMap]) -> dict[str, Mapping]:
    """Rough maps onto the seed's pixels of all frames that a chain of matches joins to it."""
    group = {seed: stars[seed].frame}
    anchors: list[str] = []

    @cache
    def among(name: str, anchor: str) -> np.ndarray:
        """Which of a frame's stars lie among those of an anchor: padded frames differ within one outline."""
        return stars[anchor].surround(group[anchor].inverse(group[name].forward(stars[name].xy[:SAMPLED_STARS])))

    while len(group) < len(names) and (anchor := _next_anchor(group, anchors, among)) is not None:
        anchors.append(anchor)
        for name in [name for name in names if name not in group]:
            hints = hints_between(stars[name].frame.shape, skies.get(name), skies.get(anchor))
            match = find_match(stars[name], stars[anchor], hints)
            if match is not None:
                group[name] = _chained(match.fit.mapping, group[anchor])
    return group


def _next_anchor(group: dict[str, Mapping], anchors: list[str], among: Callable[[str, str], np.ndarray]) -> str | None:
    others = [name for name in group if name not in anchors]
    if not others or not anchors:
        return next(iter(others), None)
    new = new_sky_share([group[name] for name in others], [group[name] for name in anchors])
    new = np.maximum(new, [1 - np.any([among(name, anchor) for anchor in anchors], 0).mean() for name in others])
    if new.max() > NEW_SKY_SHARE:
        return others[np.argmax(new)]
    return others[0] if len(anchors) < FIRST_ANCHORS else None


def _chained(first: Mapping, second: Mapping) -> Mapping:
    if not len(second.distortion):
        return first.followed_by(second.matrix, second.offset)
    return Mapping.sampled(first.shape, lambda xy: second.forward(first.forward(xy)))


def _rebased(mapping: Mapping, reference: Mapping) -> Mapping:
    return Mapping.sampled(mapping.shape, lambda xy: reference.inverse(mapping.forward(xy)))


def _refine(
    consensus: Consensus, stars: dict[str, Stars], rough: dict[str, Mapping], skies: dict[str, SkyMap]
) -> dict[str, Placement]:
    """Fit each frame to the mean of all the others. The first is the reference, and stays the identity."""
    reference, *others = rough
    placements = {name: Placement(mapping) for name, mapping in rough.items()}
    for name in rough:
        rows, target, variance = consensus.seen_by_others(name)
        if len(rows) < FEWEST_MATCHES:
            continue
        sky = None if name == reference else skies.get(name)
        fit = fit_frame(rough[name], stars[name].xy[rows], target, variance, sky, skies.get(reference))
        if name == reference:
            placements[name] = replace(placement_of(fit), mapping=rough[name])
            _move_back(consensus, others, fit, stars[name].xy[rows])
        else:
            placements[name] = placement_of(fit)
            consensus.move(name, fit.mapping.forward(stars[name].xy))
    return placements


def _move_back(consensus: Consensus, others: list[str], fit: Fit, xy: np.ndarray) -> None:
    """The reference may not move, so all the others move the opposite way, by the affine part of its fit."""
    design = np.column_stack([fit.mapping.forward(xy), np.ones(len(xy))])
    shift = np.linalg.lstsq(design, xy - design[:, :2], rcond=None)[0]
    for name in others:
        placed = consensus.placed[name].xy
        consensus.move(name, placed + placed @ shift[:2] + shift[2])


def _bend_px(mapping: Mapping) -> float:
    return float(abs(mapping.distortion).sum(axis=0).max()) / mapping.magnification


def _through_headers(rough: Mapping, own: Mapping, grid: Mapping) -> Mapping:
    """Undo the frame's distortion, shift and turn as the stars demand, and apply the reference's distortion."""
    if np.linalg.det(own.matrix) * np.linalg.det(grid.matrix @ rough.matrix) < 0:
        own = own.mirrored()
    xy = lattice(rough.shape)
    return _rebased(own.followed_by(*similarity(own.forward(xy), grid.forward(rough.forward(xy)))), grid)
