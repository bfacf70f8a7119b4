"""Compare a frame with an anchor: by their stars, or, to tell which comparisons will be needed, by their headers."""

from dataclasses import dataclass

import numpy as np

from nn2.register.links import ANYWHERE, Link, find_link, header_margins, hints_between
from nn2.register.mapping import lattice
from nn2.register.observations import Observations
from nn2.register.sphere import SkyMap

SAMPLED_STARS = 100

Pair = tuple[str, str]
"""The names of a frame and of an anchor."""


@dataclass(frozen=True)
class Comparison:
    """It depends on nothing but the two frames, so any process may make it, at any time."""

    pair: Pair
    link: Link | None
    """None if they have no stars in common."""
    is_shown: np.ndarray | None
    """With a link: which of the frame's brightest stars lie on the anchor's sky."""


def compare_stars(name: str, anchor: str, seen: Observations) -> Comparison:
    stars, others = seen.stars(name), seen.stars(anchor)
    sky, other = seen.headers.get(name), seen.headers.get(anchor)
    hints = hints_between(seen.frames[name].shape, sky, other)
    margins = ANYWHERE if sky is None or other is None else (header_margins(other)[0], *ANYWHERE)
    link = find_link((name, anchor), stars, others, hints, margins)
    if link is None:
        return Comparison((name, anchor), None, None)
    on_anchor = link.mapping.forward(stars.xy[:SAMPLED_STARS])
    is_shown = others.frame.covers(on_anchor) & others.surround(on_anchor)  # padding is no sky
    return Comparison((name, anchor), link, is_shown)


def claimed_overlap(sky: SkyMap, anchor: SkyMap) -> np.ndarray:
    """Which points of a frame's `lattice` the headers put on an anchor."""
    points = sky.to_sky(lattice(sky.mapping.shape))
    return anchor.mapping.covers(anchor.plane.project(points))
