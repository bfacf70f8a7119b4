"""Tie the flux scales of a band's frames together by their common stars, of which half may vary."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from nn2.model.frame import FrameSummary
from nn2.register.fit import biweight
from nn2.register.joint import Parameters, Sightings, solve_jointly
from nn2.register.mapping import Mapping
from nn2.register.match import pair_up
from nn2.register.stars import Stars, exposure_of, stars_of, usable_rows
from nn2.register.tracks import Tracks, excess_variance, follow

# All of these are in natural logarithms of flux, that is, about relative errors.
STAR_FLOOR = 0.01
"""Flat fields and apertures are no better."""
EXTENDED_FLOOR = 0.2
"""An aperture that follows the seeing holds a changing share of a galaxy."""
WORST_ERROR = 0.2
"""Fainter sources are biased by having been detected."""
EXPOSURE_PRIOR = 10.0
CHIP_PRIOR = 0.05
"""How far a chip may lie from its exposure, always; and on top of that, in one exposure:"""
FRAME_PRIOR = 0.02
STANDARD_ERROR = 0.03
"""Of a catalogue's star, whose colour term is not known yet."""
ROUNDS = 3
MODE_STEPS = 5
MODE_TRIALS = 100


@dataclass(frozen=True)
class Brightness:
    """Logarithms of fluxes and their variances, which are infinite where nothing is known."""

    level: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Standards:
    """The catalogue's stars that have a magnitude in one band, on the grid."""

    stars: Stars
    level: np.ndarray
    """The logarithms of their fluxes."""

    @staticmethod
    def of(stars: Stars, magnitudes: np.ndarray) -> "Standards":
        known = np.flatnonzero(np.isfinite(magnitudes))
        return Standards(stars.subset(known), -0.4 * np.log(10) * magnitudes[known])


def brightness_of(frame: FrameSummary, mapping: Mapping) -> Brightness:
    """Of the frame's stars, in its own counts."""
    sources, rows = frame.sources, usable_rows(frame)
    flux, error = sources.flux[rows].astype(float), sources.flux_error[rows].astype(float)
    good = (flux > 0) & np.isfinite(flux) & (error < WORST_ERROR * flux) & ~sources.saturated[rows]
    flux = np.where(good, flux, 1)
    variance = (error / flux) ** 2 + np.where(sources.is_star[rows], STAR_FLOOR, EXTENDED_FLOOR) ** 2
    if frame.meta.surface_brightness:
        flux = flux * mapping.pixel_area(np.column_stack([sources.x, sources.y])[rows]) / mapping.magnification**2
    return Brightness(np.log(flux), np.where(good, variance, np.inf))


def common_offset(difference: np.ndarray, variance: np.ndarray) -> float | None:
    """The value that most differences share: a mode, which unlike a median survives half of them varying."""
    known = np.isfinite(variance)
    if not known.any():
        return None
    difference, variance = difference[known], variance[known] + STAR_FLOOR**2
    trials = difference[np.argsort(variance, kind="stable")[:MODE_TRIALS]]
    support = np.exp(-((trials[:, None] - difference) ** 2) / (2 * variance)) @ variance**-0.5
    offset = trials[np.argmax(support)]
    for _ in range(MODE_STEPS):
        offset = np.average(difference, weights=biweight((difference - offset) ** 2 / variance) / variance)
    return float(offset)


def expected_levels(frames: list[FrameSummary], mappings: dict[str, Mapping]) -> dict[str, float]:
    """Log scales, up to a constant, as the headers have them: all that is left for a frame that shares no star."""
    if all(frame.meta.zero_point is not None for frame in frames):
        levels = [-0.4 * np.log(10) * (frame.meta.zero_point or 0) for frame in frames]
    else:
        levels = [-np.log(frame.meta.exptime_s or 1) for frame in frames]
    return {
        frame.name: float(level + 2 * np.log(mappings[frame.name].magnification) * frame.meta.surface_brightness)
        for frame, level in zip(frames, levels, strict=True)
    }


def tie_band(
    frames: list[FrameSummary], mappings: dict[str, Mapping], kept: dict[str, float], standards: Standards | None = None
) -> dict[str, float]:
    """Put the frames of one band on one flux scale.

    Parameters
    ----------
    frames, mappings
        The frames, and their maps onto the grid.
    kept
        The scales of those that have one already, which stay. If there are none, the first frame has a scale of 1.
    standards
        They tie frames that share no star with the rest.

    Returns
    -------
    dict
        For each frame, the factor on its stars' fluxes.
    """
    fixed = {name: float(np.log(scale)) for name, scale in kept.items()}
    frames = sorted(frames, key=lambda frame: frame.name not in fixed)
    placed = {frame.name: stars_of(frame).mapped(mappings[frame.name]) for frame in frames}
    seen = {frame.name: brightness_of(frame, mappings[frame.name]) for frame in frames}
    tracks = follow(placed)
    offsets = _solve_offsets(frames, mappings, seen, tracks, fixed)
    if standards is not None:
        _tie_islands(offsets, _islands(seen, tracks, fixed), placed, seen, standards)
    return {name: float(np.exp(offset)) for name, offset in offsets.items()} | kept


def _solve_offsets(
    frames: list[FrameSummary],
    mappings: dict[str, Mapping],
    seen: dict[str, Brightness],
    tracks: Tracks,
    fixed: dict[str, float],
) -> dict[str, float]:
    """The logarithm of each frame's scale. The ``fixed`` frames come first."""
    counts = [len(brightness.level) for brightness in seen.values()]
    source = np.concatenate([tracks.ids[name] for name in seen])
    level = np.concatenate([brightness.level for brightness in seen.values()])
    variance = np.concatenate([brightness.variance for brightness in seen.values()])
    first, expected = frames[0].name, expected_levels(frames, mappings)
    expected = {name: value - expected[first] + fixed.get(first, 0.0) for name, value in expected.items()} | fixed

    parameters = Parameters()
    lists = []
    for frame in frames:
        name, own = frame.name, seen[frame.name]
        columns = np.zeros(0, int) if name in fixed else _columns(frame, parameters)
        values, terms = own.level + expected[name], np.ones((len(own.level), len(columns)))
        lists.append(Sightings(tracks.ids[name], values, 1 / own.variance, terms, columns, mappings[name].centre))
    prior = np.array([expected[name] for name in seen])
    start = _chain(seen, tracks, expected) | fixed
    offsets = np.array([start[name] for name in seen])
    for _ in range(ROUNDS if len(source) else 0):
        weight = _steady_weights(level + np.repeat(offsets, counts), variance, source, tracks.count)
        weights = np.split(weight, np.cumsum(counts)[:-1])
        lists = [replace(each, weight=own) for each, own in zip(lists, weights, strict=True)]
        solution = solve_jointly(lists, parameters.prior_sigma)
        offsets = prior + [solution[each.columns].sum() for each in lists]
    return dict(zip(seen, (offsets if fixed else offsets - offsets[0]).tolist(), strict=True))


def _islands(seen: dict[str, Brightness], tracks: Tracks, fixed: dict[str, float]) -> list[list[str]]:
    """The sets of frames that a chain of measured sources joins. The first holds the frames that set the scale."""
    names, joined = list(seen), DisjointSet(seen)
    first_sighting = np.full(tracks.count, -1)
    for number, name in enumerate(names):
        ids = tracks.ids[name][np.isfinite(seen[name].variance)]
        first_sighting[ids[first_sighting[ids] < 0]] = number
        for other in np.unique(first_sighting[ids]):
            joined.merge(name, names[other])
        if name in fixed:
            joined.merge(name, names[0])
    islands: dict[str, list[str]] = {}
    for name in names:
        islands.setdefault(joined[name], []).append(name)
    return list(islands.values())


def _tie_islands(
    offsets: dict[str, float],
    islands: list[list[str]],
    placed: dict[str, Stars],
    seen: dict[str, Brightness],
    standards: Standards,
) -> None:
    """Shift the offsets of each further island until it gives the catalogue's stars the flux that the first does."""

    def zero_point(island: list[str]) -> float | None:
        differences, variances = [], []
        for name in island:
            rows, others = pair_up(placed[name].xy, standards.stars.tree, standards.stars.radius)
            differences.append(standards.level[others] - seen[name].level[rows] - offsets[name])
            variances.append(seen[name].variance[rows] + STANDARD_ERROR**2)
        return common_offset(np.concatenate(differences), np.concatenate(variances))

    if len(islands) == 1 or (wanted := zero_point(islands[0])) is None:
        return
    for island in islands[1:]:
        if (found := zero_point(island)) is not None:
            offsets.update({name: offsets[name] + found - wanted for name in island})


def _columns(frame: FrameSummary, parameters: Parameters) -> np.ndarray:
    """Of the parameters that add up to a frame's offset."""
    meta = frame.meta
    columns = [parameters.columns(("exposure", exposure_of(frame)), [EXPOSURE_PRIOR])]
    if exposure_of(frame) != frame.name:
        columns.append(parameters.columns(("chip", meta.camera, meta.chip), [CHIP_PRIOR]))
        columns.append(parameters.columns(("frame", frame.name), [FRAME_PRIOR]))
    return np.concatenate(columns)


def _chain(seen: dict[str, Brightness], tracks: Tracks, expected: dict[str, float]) -> dict[str, float]:
    """First log scales: each frame against the first sighting of its sources."""
    level, variance = np.zeros(tracks.count), np.full(tracks.count, np.inf)
    offsets: dict[str, float] = {}
    names, frames_of = list(seen), _frames_of_sources(seen, tracks)
    is_waiting, is_linked = np.ones(len(names), bool), np.zeros(len(names), bool)
    for _ in names:
        # A frame that shares stars with those before it; failing that, the first one starts a new chain.
        is_ready = is_waiting & is_linked
        number = np.argmax(is_ready if is_ready.any() else is_waiting)
        is_waiting[number] = False
        name = names[number]
        ids, own = tracks.ids[name], seen[name]
        offset = common_offset(level[ids] - own.level, variance[ids] + own.variance)
        offsets[name] = expected[name] if offset is None else offset
        is_new = np.isinf(variance[ids]) & np.isfinite(own.variance)
        level[ids[is_new]], variance[ids[is_new]] = own.level[is_new] + offsets[name], own.variance[is_new]
        is_linked[frames_of[ids[is_new]].indices] = True
    return offsets


def _frames_of_sources(seen: dict[str, Brightness], tracks: Tracks) -> sparse.csr_array:
    """(source, frame): which have a brightness."""
    measured = [tracks.ids[name][np.isfinite(own.variance)] for name, own in seen.items()]
    frames = np.repeat(np.arange(len(seen)), list(map(len, measured)))
    places = np.concatenate(measured), frames
    return sparse.csr_array((np.ones(len(frames), bool), places), shape=(tracks.count, len(seen)))


def _steady_weights(level: np.ndarray, variance: np.ndarray, source: np.ndarray, count: int) -> np.ndarray:
    """Weights that fall with a source's scatter, so that variables count for nothing."""
    mean, total = _mean(level, 1 / variance, source, count)
    chi2 = np.bincount(source, (level - mean[source]) ** 2 / variance, count)
    sightings = np.bincount(source, np.isfinite(variance), count)
    return 1 / (variance + excess_variance(chi2, sightings, total)[source] * sightings[source])


def _mean(level: np.ndarray, weight: np.ndarray, source: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    total = np.bincount(source, weight, count)
    return np.bincount(source, weight * level, count) / np.where(total > 0, total, 1), total
