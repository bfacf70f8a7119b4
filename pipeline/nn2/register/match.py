"""Recognise one list of sources in another, and never by chance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import gammaln

from nn2.register.fit import Fit, fit_mapping
from nn2.register.mapping import Mapping
from nn2.register.patterns import Pairs, common_shifts, similar_triangles
from nn2.register.stars import Stars

FEWEST_MATCHES = 3
FEWEST_SURE_MATCHES = 5
"""Two fix any turn and scale, and it takes three more to beat `FALSE_ALARM`."""
FALSE_ALARM = 1e-7
"""The most that a match may owe to chance, counting every guess that could have been made."""
LEAST_SHARE = 0.3
"""Of the brightest sources in the overlap that must be matched. Detector defects match too, but are not these."""
BRIGHTEST = 20
SHIFT_DEPTHS = (40, 200)
TRIANGLE_DEPTHS = (60, 375, 940, 2000)
TEST_DEPTHS = (8, 32, 128)
HINT_TURN_RAD = 0.005
"""How far a hint's rotation may be off, and its offsets still agree; beyond it, triangles take over."""
GROWTH_ROUNDS = 8
GROWTH_ORDER = 3
DENSITY_NEIGHBOUR = 5
"""The distance to this neighbour gives the local density, so that clumps of sources do not pass for a match."""
CLOSEST_CREDIBLE = 0.03
"""In match radii. A closer coincidence earns no more credit."""


@dataclass(frozen=True)
class Match:
    """A frame recognised in a target list."""

    fit: Fit
    rows: np.ndarray
    target_rows: np.ndarray


def find_match(
    stars: Stars,
    target: Stars,
    hints: Sequence[Mapping],
    *,
    false_alarm: float = FALSE_ALARM,
    ranked: bool = True,
) -> Match | None:
    """Find the mapping of a frame's ``stars`` onto ``target``.

    Hints are tried with any shift; then any rotation, scale and mirror of the last hint is. If the target is not
    ``ranked`` by brightness, the search for a shift takes in all of it. A match of very few sources stands only if no
    other guess finds more.
    """
    if min(len(stars), len(target)) < FEWEST_MATCHES:
        return None
    best = None
    for base, pairs, hinted in _guesses(stars, target, hints, ranked):
        match = _grow(stars, target, base, pairs, hinted)
        if match is None or (best is not None and len(match.rows) <= len(best.rows)):
            continue
        if _is_real(stars, target, match, base if hinted else None, false_alarm):
            best = match
            if len(best.rows) >= min(FEWEST_SURE_MATCHES, len(stars), len(target)):
                break
    return best


def pair_up(xy: np.ndarray, tree: cKDTree, radius: float) -> Pairs:
    """Each point with the nearest one in the tree; where several claim one, the closest has it."""
    distance, nearest = tree.query(xy, distance_upper_bound=radius)
    rows = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    rows = np.sort(rows[np.unique(nearest[rows], return_index=True)[1]])
    return rows, nearest[rows]


def _guesses(
    stars: Stars, target: Stars, hints: Sequence[Mapping], ranked: bool
) -> Iterator[tuple[Mapping, Pairs, bool]]:
    """Starting maps with a few pairs each, the cheapest searches first."""
    for level, depth in enumerate(TRIANGLE_DEPTHS):
        if level < len(SHIFT_DEPTHS):
            for hint in hints:
                yield from ((hint, pairs, True) for pairs in _shifts(stars, target, hint, SHIFT_DEPTHS[level], ranked))
        base = hints[-1]
        own = stars.mapped(base) if len(base.distortion) or np.any(base.matrix != np.eye(2)) else stars
        for pairs, mirrored in similar_triangles(own.triangles(depth), target.triangles(depth)):
            yield base.mirrored() if mirrored else base, pairs, False
        if max(len(stars), len(target)) <= (depth if level else SHIFT_DEPTHS[0]):
            return


def _shifts(stars: Stars, target: Stars, hint: Mapping, depth: int, ranked: bool) -> Iterator[Pairs]:
    """Pairs with a common offset. The budget of depth² offsets goes to the longer list if the other is short."""
    radius = _radius(stars, target, hint)
    xy = hint.forward(stars.xy[: max(depth, depth**2 // len(target))])
    others = target.xy[: max(depth, depth**2 // len(xy))]
    if not ranked and depth == SHIFT_DEPTHS[-1]:
        xy, others = xy[: SHIFT_DEPTHS[0]], target.xy
    turn = HINT_TURN_RAD * max(hint.shape) * hint.magnification / 2 if depth == SHIFT_DEPTHS[0] else 0
    return common_shifts(xy, others, max(radius, turn))


def _radius(stars: Stars, target: Stars, mapping: Mapping) -> float:
    return max(stars.radius * mapping.magnification, target.radius)


def _grow(stars: Stars, target: Stars, base: Mapping, pairs: Pairs, hinted: bool) -> Match | None:
    """Fit and pair up in turn, while that finds more pairs."""
    match, zoom = None, base.magnification
    for _ in range(GROWTH_ROUNDS):
        rows, others = pairs
        variance = stars.variance[rows] * zoom**2 + target.variance[others]
        fit = fit_mapping(base, stars.xy[rows], target.xy[others], variance, order=GROWTH_ORDER, free_turn=not hinted)
        zoom = fit.mapping.magnification
        pairs = pair_up(fit.mapping.forward(stars.xy), target.tree, _radius(stars, target, fit.mapping))
        if len(pairs[0]) < FEWEST_MATCHES or zoom == 0:
            return None
        settled = match is not None and len(pairs[0]) <= 1.02 * len(rows)
        match = Match(fit, rows, others)
        if settled:
            break
    return match


def _is_real(stars: Stars, target: Stars, match: Match, hint: Mapping | None, false_alarm: float) -> bool:
    mapping, terms = match.fit.mapping, match.fit.terms
    first = mapping.forward(stars.xy)
    first = first if target.region is None else first[target.region.covers(first)]
    second = target.xy[mapping.covers(target.xy)]
    if min(len(first), len(second), match.fit.inliers.sum()) < FEWEST_MATCHES:
        return False
    radius = _radius(stars, target, mapping)
    first_share = _share(first[target.surround(first)], second, radius)
    second_share = _share(second[stars.surround(mapping.inverse(second))], first, radius)
    if max(first_share, second_share) < LEAST_SHARE:
        return False
    # Fitting draws the points together; undo that before asking how remarkable their closeness is.
    stretch2 = len(match.rows) / (len(match.rows) - terms)
    anchors = max(terms, 1 if hint else 2)
    limit = np.log(false_alarm) - (np.log(_searched_share(mapping, hint)) if hint and terms == 1 else 0)
    return any(
        _log_chance(few[:depth], many[:reach], anchors, stretch2, CLOSEST_CREDIBLE * radius) < limit
        for depth in TEST_DEPTHS
        for few, many in ((first, second), (second, first))
        for reach in (3 * depth, None)
    )


def _share(few: np.ndarray, many: np.ndarray, radius: float) -> float:
    return float(np.mean(cKDTree(many).query(few[:BRIGHTEST])[0] < radius)) if len(few) else 0.0


def _searched_share(mapping: Mapping, hint: Mapping) -> float:
    """The share of all shifts that are as small as this one: a hint that was nearly right is evidence too."""
    centre = np.array(hint.shape[::-1]) / 2
    shift = np.linalg.norm(mapping.forward(centre) - hint.forward(centre)) / hint.magnification
    return float(np.clip(np.pi * shift**2 / np.prod(hint.shape), 0.01, 1))


def _log_chance(few: np.ndarray, many: np.ndarray, anchors: int, stretch2: float, closest: float) -> float:
    """Log of the number of alignments this good that unrelated lists would offer.

    Any ``anchors`` points can be aligned at will, in some number of ways. Each further one lands near a point
    of ``many`` with a probability that the local density gives.
    """
    neighbour = min(DENSITY_NEIGHBOUR, len(many))
    distance, nearest = cKDTree(many).query(few, neighbour)
    chance = (neighbour - 1) * stretch2 * (np.maximum(distance[:, 0], closest) / (distance[:, -1] + closest)) ** 2
    order = np.argsort(chance)
    chance = np.sort(chance[order[np.unique(nearest[order, 0], return_index=True)[1]]])[anchors:]
    if not len(chance):
        return 0.0
    n, k = len(few) - anchors, np.arange(1, len(chance) + 1)
    tail = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + k * np.log(chance)
    return float(tail.min() + np.log(n) + anchors * np.log(len(few) * len(many)) - gammaln(anchors + 1))
