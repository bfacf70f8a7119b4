"""Fakes that are spread evenly over the searched sky, the dates of their peaks and their magnitudes.

The share of them that is found is then the efficiency, with no weights. So no place is passed over for being near an
edge or on a saturated star, and no field gets more than its area's share.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nn2.model.grid import Box
from nn2.model.reduction import Source
from nn2.steps import series_products as products
from nn2.validation.blind import MATCH_FWHM
from nn2.validation.fakes import (
    HOST_OFFSET_FWHM,
    find_hosts,
    keep_apart,
    longest_series,
    positions_in,
    room_for_fakes,
)
from nn2.validation.rates.sky import SearchedSky

SPACING_FWHM = 12.0
"""Of the lattice. Closer than in the paper's experiment, since many of these fakes leave too little light to matter."""
JITTER_FWHM = 1.5
"""About the lattice. Fakes in a straight row would be taken for a satellite's glints."""
VARIABLE_DISTANCE_FWHM = 2 * MATCH_FWHM
"""Nearer to a real variable, a detection of that could be counted for the fake."""


@dataclass(frozen=True)
class FakeTransient:
    """One object, for all bands and fields."""

    places: tuple[Source, ...]
    """In each field that could search it; first in the one that its sky counts for."""
    hosted: bool
    peak_mjd: float
    magnitude: float


@dataclass(frozen=True)
class _Field:
    """What decides the places in one field. Positions are (source, 2), on its grid."""

    index: int
    fwhm_px: float
    hosts: np.ndarray
    variables: np.ndarray
    least_cell: float
    """The sky that each fake needs, in the unit of the areas."""


class Population:
    """Draws the fakes of each round.

    Parameters
    ----------
    sky
        Where they lie.
    windows : ndarray, shape (window, 2)
        The spans of MJD in which they peak.
    magnitudes
        The bright and the faint end of their peaks.
    """

    def __init__(self, sky: SearchedSky, windows: np.ndarray, magnitudes: tuple[float, float]) -> None:
        self._sky, self._windows, self._magnitudes = sky, windows, magnitudes
        self._fields = [_describe_field(sky, field) for field in sky.areas]
        self._cell = max(field.least_cell for field in self._fields)

    def draw(self, rng: np.random.Generator) -> list[FakeTransient]:
        """As many as one round holds, in random order."""
        fakes: list[FakeTransient] = []
        for field in self._fields:
            xy, hosted = self._places(field, rng)
            places = self._in_all_fields(field.index, xy)
            peaks = self._peak_dates(len(xy), rng)
            magnitudes = rng.uniform(*self._magnitudes, len(xy))
            fakes += map(FakeTransient, places, hosted.tolist(), peaks.tolist(), magnitudes.tolist())
        return [fakes[n] for n in rng.permutation(len(fakes))]

    def _places(self, field: _Field, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        sky = self._sky
        step_px = float(np.sqrt(self._cell / sky.areas[field.index].pixel_area))
        nodes = loose_lattice(rng, sky.extent(field.index), step_px, JITTER_FWHM * field.fwhm_px)
        nodes = nodes[sky.counts_for(field.index, nodes)]
        on_hosts = field.hosts + rng.normal(0, HOST_OFFSET_FWHM * field.fwhm_px, field.hosts.shape)
        on_hosts = on_hosts[sky.counts_for(field.index, on_hosts)]
        places, hosted = move_onto_hosts(rng, nodes, on_hosts, step_px, field.fwhm_px)
        is_free = KDTree(field.variables).query(places)[0] > VARIABLE_DISTANCE_FWHM * field.fwhm_px
        return places[is_free], hosted[is_free]

    def _in_all_fields(self, field: int, xy: np.ndarray) -> list[tuple[Source, ...]]:
        grids = {field: xy} | self._sky.in_later_fields(field, xy)
        return [
            tuple(Source(index, *own[n].tolist()) for index, own in grids.items() if np.isfinite(own[n, 0]))
            for n in range(len(xy))
        ]

    def _peak_dates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        starts, ends = self._windows.T
        lengths = ends - starts
        chosen = rng.choice(len(lengths), count, p=lengths / lengths.sum())
        return rng.uniform(starts[chosen], ends[chosen])


def loose_lattice(rng: np.random.Generator, box: Box, step_px: float, jitter_px: float) -> np.ndarray:
    """(node, 2): points that are equally likely everywhere in a box. Some lie outside it."""
    reach = box.grown(int(np.ceil(jitter_px)) + 1)
    left, bottom = rng.uniform(0, step_px, 2)
    x, y = np.meshgrid(np.arange(reach.x0 + left, reach.x1, step_px), np.arange(reach.y0 + bottom, reach.y1, step_px))
    nodes = np.column_stack([x.ravel(), y.ravel()])
    return nodes + rng.uniform(-jitter_px, jitter_px, nodes.shape)


def move_onto_hosts(
    rng: np.random.Generator, nodes: np.ndarray, hosts: np.ndarray, step_px: float, fwhm_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move up to half of a lattice's nodes, each to a host in its own cell. None is lost, so their density stays even.

    Parameters
    ----------
    rng
        Chooses among the hosts.
    nodes, hosts : ndarray, shape (point, 2)
    step_px
        Of the lattice.
    fwhm_px
        The seeing, which sets how close two fakes may come.

    Returns
    -------
    places : ndarray, shape (node, 2)
    hosted : ndarray of bool, shape (node,)
    """
    hosts = rng.permutation(hosts)
    distance, nearest = KDTree(nodes).query(hosts, p=np.inf)
    in_a_cell = distance < step_px / 2
    owners, first = np.unique(nearest[in_a_cell], return_index=True)
    chosen = rng.permutation(len(owners))[: (len(nodes) + 1) // 2]
    places, hosted = nodes.copy(), np.zeros(len(nodes), bool)
    places[owners[chosen]] = hosts[in_a_cell][first[chosen]]
    hosted[owners[chosen]] = True
    unmoved_first = np.argsort(hosted, kind="stable")
    hosted[unmoved_first] &= keep_apart(places[unmoved_first], np.zeros((0, 2)), fwhm_px)
    return np.where(hosted[:, None], places, nodes), hosted


def _describe_field(sky: SearchedSky, field: int) -> _Field:
    series = longest_series(sky.plain, field)
    hosts = []
    for handle in series:
        on_grid = find_hosts(products.load_coadd(sky.store, handle)) + handle.patch.corner
        hosts.append(on_grid[handle.patch.core.contains(*on_grid.T)])
    room = room_for_fakes(products.load_coadd(sky.store, handle) for handle in series)
    area, fwhm_px = sky.areas[field], sky.plain.seeing_px(field)
    least_cell_px = max((SPACING_FWHM * fwhm_px) ** 2, area.pixels / room)
    variables = positions_in(sky.plain.found, field)
    return _Field(field, fwhm_px, np.concatenate(hosts), variables, least_cell_px * area.pixel_area)
