"""A link: the stars that two lists have in common. Every frame gets its place through links."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nn2.register.mapping import Mapping
from nn2.register.match import find_match
from nn2.register.sphere import SkyMap, separation_arcsec
from nn2.register.stars import Stars
from nn2.register.tracks import Tracks

HEADER_ERRORS_ARCSEC = (70.0, 420.0)
"""How far off a header usually is at worst, and how far two may be from each other."""
HINT_REACH = 4.0
"""In frame radii. Headers that point further apart are wrong, and only their orientation is a hint."""
ANYWHERE = (np.inf,)
"""The margins of a search that no header narrows."""


@dataclass(frozen=True)
class Link:
    """Rows of two lists that are the same stars."""

    first: str
    second: str
    first_rows: np.ndarray
    second_rows: np.ndarray
    mapping: Mapping
    """From the first list's plane to the second's, as well as these stars tell."""


def find_link(
    names: tuple[str, str],
    stars: Stars,
    target: Stars,
    hints: Sequence[Mapping],
    margins: Sequence[float],
    ranked: bool = True,
) -> Link | None:
    """Recognise a frame's stars in another list.

    Parameters
    ----------
    names
        Of the two lists.
    stars, target
        The frame's, in its own pixels; and those of another frame, of a field or of a catalogue.
    hints
        Guesses at the map from one to the other.
    margins
        By how much the first hint may be off, in the target's unit. Each is tried in turn with only the stars that
        could then be in common, so that a narrow overlap is not drowned by the rest.
    ranked
        Whether the target's brightest stars come first.
    """
    expected = hints[0].forward(stars.xy)
    tried = set()
    for margin in margins:
        own = np.arange(len(stars)) if target.region is None else rows_near(expected, target.region, margin)
        others = rows_near(target.xy, hints[0], margin)
        if (len(own), len(others)) in tried:
            continue
        tried.add((len(own), len(others)))
        if match := find_match(stars.subset(own), target.subset(others), hints, ranked=ranked):
            good = match.fit.inliers
            return Link(*names, own[match.rows[good]], others[match.target_rows[good]], match.fit.mapping)
    return None


def header_margins(sky: SkyMap) -> list[float]:
    """`HEADER_ERRORS_ARCSEC` in pixels."""
    return [error / sky.mapping.magnification for error in HEADER_ERRORS_ARCSEC]


def hints_between(shape: tuple[int, int], sky: SkyMap | None, other: SkyMap | None) -> list[Mapping]:
    """What the headers say of the map from one frame to another, and the guess that nothing has turned."""
    if sky is None or other is None:
        return [Mapping(shape)]
    if separation_arcsec(sky.plane.centre, other.plane.centre) > HINT_REACH * (sky.radius_arcsec + other.radius_arcsec):
        sky = replace(sky, plane=other.plane)
    hint = sky.onto(other)
    return [hint, Mapping(shape)] if hint.magnification > 0 else [Mapping(shape)]


def bounding_boxes(mappings: Sequence[Mapping]) -> tuple[np.ndarray, np.ndarray]:
    """(frame, 2): lower and upper corners."""
    outlines = np.array([mapping.outline(2) for mapping in mappings]).reshape(-1, 8, 2)
    return outlines.min(axis=1), outlines.max(axis=1)


def rows_near(xy: np.ndarray, mapping: Mapping, margin: float) -> np.ndarray:
    """The points within a margin of a frame's bounding box."""
    low, high = bounding_boxes([mapping])
    return np.flatnonzero(np.all((xy > low - margin) & (xy < high + margin), axis=1))


def linked_tracks(stars: dict[str, Stars], links: Sequence[Link]) -> Tracks:
    """The sources that the links imply."""
    ends = np.cumsum([len(own) for own in stars.values()])
    starts = {name: end - len(own) for (name, own), end in zip(stars.items(), ends, strict=True)}
    first = np.concatenate([np.zeros(0, int)] + [starts[link.first] + link.first_rows for link in links])
    second = np.concatenate([np.zeros(0, int)] + [starts[link.second] + link.second_rows for link in links])
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(ends[-1], ends[-1]))
    count, labels = connected_components(graph, directed=False)
    return Tracks(dict(zip(stars, np.split(labels, ends[:-1]), strict=True)), count)
