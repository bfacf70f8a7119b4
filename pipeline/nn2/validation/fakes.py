"""The fake supernovae of the paper's experiment: where they go, and how they shine."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import sep
from scipy.spatial import KDTree

from nn2.model.flags import UNUSABLE
from nn2.model.grid import Box
from nn2.model.inset import Image
from nn2.model.reduction import Reduction, SeriesHandle, Source
from nn2.psf.coadd import Coadd

RISE_SHARE, FALL_SHARE = 30 / 204.68, 70 / 204.68
"""Of the survey's span: the paper's 30 and 70 days, of the span of f0438."""
SPACING_FWHM = 16.0
"""Of the grid. The local sky of a source reaches half as far."""
LEAST_DISTANCE_FWHM = 8.0
"""Between two fakes, and from a real variable."""
EDGE_FWHM = 4.0
HOST_OFFSET_FWHM = 0.5
HOST_CONCENTRATION = 0.85
"""A source less concentrated than this, relative to the stars, is taken for a galaxy."""
HOST_SIGNAL_TO_NOISE = 5.0
FAKES_PER_SOURCE, LEAST_ROOM = 2, 12
"""Half of a round's fakes shine at a time. More of them than of real sources would make it another kind of field."""
SOURCE_SIGNAL_TO_NOISE = 5.0


@dataclass(frozen=True)
class Fake:
    field: int
    x: float
    y: float
    hosted: bool
    peak: float
    """When it is brightest: 0 at the field's first epoch, 1 at its last."""
    faintness: float
    """Its peak magnitude: 0 at the bright end of each band's range, 1 at the faint end."""

    def shape(self, phases: np.ndarray) -> np.ndarray:
        """Its flux relative to the peak, at times counted like ``peak``."""
        since = phases - self.peak
        return np.maximum(1 - np.maximum(-since / RISE_SHARE, since / FALL_SHARE), 0)


def draw_fake(rng: np.random.Generator, field: int, x: float, y: float, hosted: bool) -> Fake:
    """The peak may lie outside the survey, by up to half the rise time."""
    return Fake(field, x, y, hosted, rng.uniform(-RISE_SHARE / 2, 1 + RISE_SHARE / 2), rng.uniform())


def positions_in(sources: Sequence[Source | Fake], field: int) -> np.ndarray:
    """(source, 2): x and y of those that are in a field."""
    return np.array([(source.x, source.y) for source in sources if source.field == field]).reshape(-1, 2)


def room_for_fakes(coadds: Iterable[Coadd]) -> int:
    """The most that one round may put into a field, from a coadd of each of its patches."""
    sources = sum(int(np.sum(coadd.sources[:, 2] > SOURCE_SIGNAL_TO_NOISE)) for coadd in coadds)
    return max(FAKES_PER_SOURCE * sources, LEAST_ROOM)


def longest_series(plain: Reduction, field: int) -> list[SeriesHandle]:
    """For each patch of a field, the band that has the most epochs there."""
    series = sorted((h for h in plain.series if h.field == field), key=lambda handle: len(handle.epochs))
    return list({handle.patch.name: handle for handle in series}.values())


def find_hosts(coadd: Coadd) -> np.ndarray:
    """(host, 2): the extended sources. In a crowded field, blends of stars pass for such."""
    sources = coadd.sources[coadd.sources[:, 2] > HOST_SIGNAL_TO_NOISE, :2]
    if not len(sources) or not len(coadd.stars):
        return np.zeros((0, 2))
    image = np.array(coadd.image)

    def concentration(places: np.ndarray) -> np.ndarray:
        inner, outer = (sep.sum_circle(image, *places.T, radius * coadd.fwhm_px)[0] for radius in (0.5, 1.2))
        return inner / np.abs(outer)

    return sources[concentration(sources) < HOST_CONCENTRATION * np.median(concentration(coadd.stars))]


def choose_places(
    rng: np.random.Generator, core: Box, hosts: np.ndarray, fwhm_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """A loose grid at a random offset, up to half of whose points move to a host near them; and which did."""
    step = min(SPACING_FWHM * fwhm_px, *core.shape)
    left, bottom = rng.uniform(0, step, 2)
    x, y = np.meshgrid(np.arange(core.x0 + left, core.x1, step), np.arange(core.y0 + bottom, core.y1, step))
    nodes = np.c_[x.ravel(), y.ravel()]
    places, hosted = nodes + rng.uniform(-fwhm_px, fwhm_px, nodes.shape), np.zeros(len(nodes), bool)
    if len(hosts):
        hosts = rng.permutation(hosts)
        owners, first = np.unique(KDTree(nodes).query(hosts)[1], return_index=True)
        chosen = rng.permutation(len(owners))[: (len(nodes) + 1) // 2]
        offsets = rng.normal(0, HOST_OFFSET_FWHM * fwhm_px, (len(chosen), 2))
        places[owners[chosen]], hosted[owners[chosen]] = hosts[first[chosen]] + offsets, True
    inside = core.contains(*places.T)
    return places[inside], hosted[inside]


def well_covered(places: np.ndarray, masks: Sequence[Image], fwhm_px: float) -> np.ndarray:
    """Which places are away from the edge, and on usable pixels in at least two epochs and half of all."""
    height, width = masks[0].shape
    inside = Box(0, 0, width, height).grown(-round(EDGE_FWHM * fwhm_px)).contains(*places.T)
    x, y = np.round(places * inside[:, None]).astype(int).T
    return inside & (np.sum([mask[y, x] & UNUSABLE == 0 for mask in masks], 0) >= max(len(masks) / 2, 2))


def keep_apart(places: np.ndarray, variables: np.ndarray, fwhm_px: float) -> np.ndarray:
    """Which places to keep, the earlier ones first, so that none is close to another or to a real variable."""
    radius = LEAST_DISTANCE_FWHM * fwhm_px
    keep = KDTree(variables).query(places)[0] > radius
    for first, second in sorted(KDTree(places).query_pairs(radius)):
        keep[second] &= not keep[first]
    return keep
