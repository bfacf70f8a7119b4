"""What stays on the chip while the sky moves: warm, cool and noisy pixels, and bad columns, learned from a series.

A pixel is a defect in either of two ways. It stands out in frames that see different places on the sky there. Or the
mean of the frames is sharper there than any sum of stars can be, which needs no dither. A noisy pixel
changes from frame to frame while its neighbours, which would share a star's light, do not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from nn2.characterise.repairs import Repairs, as_observed
from nn2.characterise.spots import LEAST_SKY_NOISE_E, SHARPEST_SEEING, sharpness_tests
from nn2.model.flags import UNUSABLE, PixelFlag
from nn2.model.frame import CleanFrame, FrameSummary
from nn2.numerics.spare_cores import side_by_side
from nn2.numerics.statistics import chi2_sigmas, median, robust_sigma, weighted_median
from nn2.register.placement import Placement
from nn2_kernels.defects import sharp_pixels
from nn2_kernels.spikes import STEPS_PER_SIGMA, cut_squares, spike_heights

SPIKE_SIGMAS = 4.0
SAME_CHIP_CHANCE = 1e-6
"""Two frames are of one chip, the same way up, if they share more spikes than they would with this probability."""
SUSPECT_SIGMAS, MOST_SUSPECTS = 3.5, 200_000
"""Only pixels whose clipped spikes sum to this are examined."""
SUSPECT_SCATTER_SIGMAS = 3.0
"""And those whose χ² is this unlikely: one good pixel in 700."""
DEFECT_SIGMAS = 4.75
"""Noise reaches this in one pixel of a million. A false defect is corrected by about the noise of a single frame."""
QUIET_SIGMAS = 4.0
"""On blank sky, the middle six of eight neighbours span less than this in all but one case in 3000."""
STEADY_SIGMAS = 2.0
"""A defect that scatters more than this from frame to frame, in the sky's noise, is worse corrected than filled."""
LEAST_STEADY_FRAMES = 3
NOISY_SIGMAS = 3.5
"""Of a pixel's χ² over the frames. One good pixel in 4000 is lost; one that could make a candidate is far above."""
LEAST_NOISY_FRAMES = 5
SHARED_LIGHT = 0.5
"""A pixel's neighbours follow it by less than this share of what the sharpest star would make them."""
MEDIAN_NOISE = 1.08
"""Of a pixel less the median of eight others, over that of one pixel."""
LINE_PX = 16
"""Bad pixels in a run this long are a column or a row."""

_CACHED_PIXELS = 2**18
_REACH = 2
_DY, _DX = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
_CENTRE = _DX.size // 2
_BESIDE = np.flatnonzero(abs(_DX) + abs(_DY) == 1)
_OUTER = np.flatnonzero(np.maximum(abs(_DX), abs(_DY)) == 2)
_RING = np.flatnonzero(np.maximum(abs(_DX), abs(_DY)) == 1)


@dataclass(frozen=True)
class Exposure:
    """One frame of a chip. It is loaded twice, so that a series need not fit in the memory."""

    load: Callable[[], CleanFrame]
    placement: Placement


@dataclass(frozen=True)
class _Survey:
    """A first look at one frame."""

    heights: np.ndarray
    """(y, x): from `spike_heights`."""
    marks: np.ndarray
    """Flat indices of its spikes and its bad pixels."""
    lines: np.ndarray
    """Flat indices of its bad columns and rows."""


@dataclass(frozen=True)
class _Chip:
    """What the first look tells of the frames of one chip."""

    members: list[int]
    shape: tuple[int, ...]
    suspects: np.ndarray
    missed_lines: list[np.ndarray]
    """For each member, the flat indices of the chip's bad columns and rows that it has not flagged."""


@dataclass(frozen=True)
class _Samples:
    """The suspect pixels of one chip in all its frames."""

    stamps: np.ndarray
    """(frame, suspect, 25): the pixels around each, in units of the noise."""
    noise: np.ndarray
    """(frame, suspect)"""
    usable: np.ndarray
    """(frame, suspect)"""
    sky_xy: np.ndarray
    """(frame, suspect, 2): the place on the grid that it sees, in units of the seeing."""
    sharpest_px: float
    noise_e: float
    """The typical noise in electrons."""


def learn_defects(exposures: Sequence[Exposure]) -> list[Repairs]:
    """Find the defects that frames share, and tell how to correct each frame for them.

    Parameters
    ----------
    exposures
        Frames of one shape and one field, in any bands. They may be of several chips, or mirrored by software: those
        that share their spikes are taken together.

    Returns
    -------
    list of Repairs
        One for each exposure.
    """
    repairs = [Repairs()] * len(exposures)
    for chip in _survey_chips(exposures):
        found = [Repairs()] * len(chip.members)
        if chip.suspects.size:
            samples = _sample([exposures[n] for n in chip.members], chip.suspects, chip.shape)
            found = _pixel_repairs(samples, chip.suspects)
        for n, each, lines in zip(chip.members, found, chip.missed_lines, strict=True):
            repairs[n] = replace(each, bad=np.union1d(each.bad, lines))
    return repairs


def _survey_chips(exposures: Sequence[Exposure]) -> list[_Chip]:
    surveys = side_by_side(lambda each: _survey(each.load()), exposures)
    labels, chips = _chips(surveys), []
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label).tolist()
        own = [surveys[n] for n in members]
        lines = _shared_lines(own)
        missed_lines = [np.setdiff1d(lines, each.lines) for each in own]
        chips.append(_Chip(members, own[0].heights.shape, _suspects(own), missed_lines))
    return chips


def _survey(frame: CleanFrame) -> _Survey:
    heights = spike_heights(as_observed(frame), np.require(np.asarray(frame.variance), np.float32, ["C", "W"]))
    flagged = np.flatnonzero(frame.mask != 0)
    flags = frame.mask.ravel()[flagged]
    heights.ravel()[flagged[flags & UNUSABLE != 0]] = 0
    bad = flagged[flags == PixelFlag.BAD]
    spikes = np.flatnonzero(heights > SPIKE_SIGMAS * STEPS_PER_SIGMA)
    lines = _runs(bad, frame.mask.shape)
    return _Survey(heights, np.union1d(spikes, bad), lines)


def _runs(bad: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Those of the sorted flat indices that lie in long runs along a row or a column."""
    if bad.size < LINE_PX:
        return bad[:0]
    in_line = np.zeros(bad.size, bool)
    y, x = np.divmod(bad, shape[1])
    for along in (y * (shape[1] + 1) + x, x * (shape[0] + 1) + y):
        order = np.argsort(along)
        run = np.concatenate([[0], np.cumsum(np.diff(along[order]) != 1)])
        in_line[order] |= np.bincount(run)[run] >= LINE_PX
    return bad[in_line]


def _chips(surveys: Sequence[_Survey]) -> np.ndarray:
    """A label for each frame. Headers cannot tell: they may name one camera for two chips, or hide a flip."""
    linked = np.zeros((len(surveys), len(surveys)), bool)
    for i, first in enumerate(surveys):
        for j, second in enumerate(surveys[:i]):
            shared = np.intersect1d(first.marks, second.marks, assume_unique=True).size
            expected = first.marks.size * second.marks.size / first.heights.size
            # Hits are several pixels long and stars several wide, so that chance meetings come in small clumps.
            clumps = shared / 2
            linked[i, j] = clumps >= 1 and special.gammainc(clumps, expected) < SAME_CHIP_CHANCE
    return connected_components(linked, directed=False)[1]


def _shared_lines(surveys: Sequence[_Survey]) -> np.ndarray:
    """A weak column is found in some frames and missed in the others. Half of the frames decide for all."""
    pixels, votes = np.unique(np.concatenate([each.lines for each in surveys]), return_counts=True)
    return pixels[votes >= max(2, len(surveys) / 2)]


def _suspects(surveys: Sequence[_Survey]) -> np.ndarray:
    """Flat indices of the pixels that stand out, up or down or both, in more frames than one."""
    count = len(surveys)
    # One frame alone gives at most 4/5 of what is needed, so a star that passes by, or a hit, is no suspect.
    needed = SUSPECT_SIGMAS * np.sqrt(count) * STEPS_PER_SIGMA
    limit = int(min(0.8 * needed, SPIKE_SIGMAS * STEPS_PER_SIGMA))
    total, squares = np.zeros((2, surveys[0].heights.size), np.int16)

    def add_up(first: int) -> None:
        part = slice(first, first + _CACHED_PIXELS)
        for survey in surveys:
            clipped = np.clip(survey.heights.ravel()[part], -limit, limit).astype(np.int16)
            total[part] += clipped
            squares[part] += clipped**2

    side_by_side(add_up, range(0, total.size, _CACHED_PIXELS))
    needed_squares = np.inf
    if count >= LEAST_NOISY_FRAMES:
        typical = max(float(median(squares[::37].astype(float))) / count, STEPS_PER_SIGMA**2)
        needed_squares = typical * special.chdtri(count, special.ndtr(-SUSPECT_SCATTER_SIGMAS))
    most_squares = int(min(needed_squares, np.iinfo(np.int16).max))
    suspects = np.flatnonzero((np.abs(total) > int(needed)) | (squares > most_squares))
    strength = np.maximum(np.abs(total[suspects]) / needed, np.minimum(squares[suspects] / needed_squares, 1.01))
    return np.sort(suspects[np.argsort(-strength, kind="stable")[:MOST_SUSPECTS]])


def _sample(exposures: Sequence[Exposure], suspects: np.ndarray, shape: tuple[int, ...]) -> _Samples:
    y, x = np.divmod(suspects, shape[1])
    stamps, side = np.empty((len(exposures), len(suspects), _DX.size), np.float32), 2 * _REACH + 1
    noise, usable = np.empty(stamps.shape[:2], np.float32), np.empty(stamps.shape[:2], bool)
    sky_xy = np.empty((*noise.shape, 2))

    def fill(n: int) -> FrameSummary:
        frame, placement = exposures[n].load(), exposures[n].placement
        noise[n] = np.sqrt(frame.variance[y, x])
        flags = cut_squares(as_observed(frame), frame.mask, x, y, 1 / noise[n], stamps[n].reshape(-1, side, side))
        usable[n] = (flags & UNUSABLE == 0) & (frame.mask.take(suspects) != PixelFlag.BAD)
        sky_xy[n] = np.column_stack(placement.to_grid(x, y)) / placement.mapping.magnification
        return frame.summary

    summaries = side_by_side(fill, range(len(exposures)))
    seeing = [each.fwhm_px for each in summaries]
    electrons = [each.gain * each.noise if each.gain else LEAST_SKY_NOISE_E for each in summaries]
    places = (sky_xy / np.median(seeing)).astype(np.float32)
    return _Samples(stamps, noise, usable, places, min(seeing), min(electrons))


def _pixel_repairs(samples: _Samples, suspects: np.ndarray) -> list[Repairs]:
    excess, spread = np.stack(side_by_side(_against_ring, samples.stamps), axis=1)  # (frame, suspect), in sigmas
    quiet = samples.usable & (spread < QUIET_SIGMAS)
    same_sky = _most_on_one_source(samples.sky_xy, quiet)
    warm = _stands_out(excess, quiet, same_sky) | _is_too_sharp(samples, excess)
    cool = _stands_out(-excess, quiet, same_sky) & ~warm

    offsets = np.zeros(excess.shape, np.float32)
    steady = np.zeros(suspects.size, bool)
    for kind in (warm, cool):  # dark current follows the exposure and the temperature; a low response, the sky
        if kind.any():
            offsets[:, kind], steady[kind] = _offsets(excess[:, kind], samples.noise[:, kind], quiet[:, kind])
    unsteady = (warm | cool) & ~steady | _is_noisy(samples, excess - offsets / samples.noise, quiet)
    steady &= ~unsteady
    repairs = []
    for frame_offsets, frame_excess, noise, is_quiet in zip(offsets, excess, samples.noise, quiet, strict=True):
        # A steady defect may still jump, or be hit, in one frame. And a hot pixel may not yet be so in the first ones.
        jumps = steady & is_quiet & (np.abs(frame_excess - frame_offsets / noise) > DEFECT_SIGMAS * MEDIAN_NOISE)
        jumps &= np.abs(frame_offsets) > SPIKE_SIGMAS * noise
        corrected = steady & ~jumps
        repairs.append(
            Repairs(shifted=suspects[corrected], offsets=frame_offsets[corrected], bad=suspects[unsteady | jumps])
        )
    return repairs


def _against_ring(stamps: np.ndarray) -> np.ndarray:
    """(2, suspect): each pixel less the median of its eight neighbours, and the span of the middle six of those."""
    ring = np.sort(stamps.take(_RING, axis=1))
    return np.array([stamps[:, _CENTRE] - (ring[:, 3] + ring[:, 4]) / 2, ring[:, -2] - ring[:, 1]])


def _most_on_one_source(sky_xy: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """For each suspect, the largest number of its quiet frames in which one faint star could lie on it."""
    x, y = np.ascontiguousarray(np.moveaxis(sky_xy, 2, 0))  # each (frame, suspect)
    counts = quiet.astype(np.int16)
    for first, second in combinations(range(len(quiet)), 2):
        near = (x[first] - x[second]) ** 2 + (y[first] - y[second]) ** 2 < 1
        counts[first] += near & quiet[second]
        counts[second] += near & quiet[first]
    return counts.max(axis=0)


def _stands_out(excess: np.ndarray, quiet: np.ndarray, same_sky: np.ndarray) -> np.ndarray:
    """Which suspects are high even without as many of their highest frames as one source could explain."""
    ordered = np.sort(np.where(quiet, excess, np.inf), axis=0)
    kept = np.arange(len(excess))[:, None] < quiet.sum(axis=0) - same_sky
    total = np.sum(ordered, axis=0, where=kept)
    return total > DEFECT_SIGMAS * MEDIAN_NOISE * np.sqrt(np.maximum(kept.sum(axis=0), 1))


def _is_too_sharp(samples: _Samples, excess: np.ndarray) -> np.ndarray:
    """Which suspects fail the tests for cosmic rays in the mean of all frames but their highest, which may be a hit."""
    kept = samples.usable.copy()
    kept[np.argmax(np.where(kept, excess, -np.inf), axis=0), np.arange(kept.shape[1])] = False
    count = np.maximum(kept.sum(axis=0), 1)
    side = 2 * _REACH + 1
    mean = (np.einsum("fs,fsp->sp", kept.astype(np.float32), samples.stamps) / count[:, None]).astype(np.float32)
    variance = np.repeat(1 / count, side * side).astype(np.float32).reshape(-1, side)
    tests = sharpness_tests(SHARPEST_SEEING**2 * samples.sharpest_px)
    tests = tests[np.abs(tests[:, :2]).max(axis=1) <= _REACH]
    centres = np.arange(len(mean)) * side * side + _CENTRE
    limits = DEFECT_SIGMAS, float(samples.noise_e * np.median(count)), 0.0
    # The stamps lie one under another, and no test reaches from a centre into the next.
    stamps = (mean - np.minimum(mean[:, _RING].mean(axis=1), 0)[:, None]).reshape(-1, side)
    return sharp_pixels(stamps, variance, np.zeros(stamps.shape, np.uint8), centres, tests, limits)


def _is_noisy(samples: _Samples, excess: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """Which suspects scatter too much, even without their wildest frame, and do so without their neighbours."""
    count = quiet.sum(axis=0)

    if count.max() < LEAST_NOISY_FRAMES:
        return np.zeros(count.size, bool)
    # Where the electronics ring, all pixels scatter more than the noise on the scale of a star says.
    grain = max(1.0, float(robust_sigma((samples.stamps[:, :, 0] - samples.stamps[:, :, 2])[quiet])) / np.sqrt(2))
    squares = np.sort(_deviations(excess, quiet) ** 2, axis=0) / (MEDIAN_NOISE * grain) ** 2
    chi2 = squares[:-1].sum(axis=0) + squares[-2]
    scatters = (count >= LEAST_NOISY_FRAMES) & (chi2_sigmas(chi2, count - 1) > NOISY_SIGMAS)
    scatters[scatters] = _changes_alone(samples.stamps[:, scatters], quiet[:, scatters], samples.sharpest_px)
    return scatters


def _changes_alone(stamps: np.ndarray, quiet: np.ndarray, sharpest_px: float) -> np.ndarray:
    """Which suspects are followed by their neighbours less than the core of a variable star would be."""
    outer = median(stamps.take(_OUTER, axis=2), axis=2)
    own = _deviations(stamps[:, :, _CENTRE] - outer, quiet)
    beside = _deviations(stamps[:, :, _BESIDE].mean(axis=2) - outer, quiet)
    followed = _ratio(np.sum(own * beside, axis=0), np.sum(own**2, axis=0))
    of_a_star = 2 ** -((2 / sharpest_px) ** 2)
    error = 0.5 / np.sqrt(np.maximum(np.sum(own**2, axis=0), 1))  # the mean of four has half the noise of one
    return followed < SHARED_LIGHT * of_a_star + 2 * error


def _deviations(values: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """(frame, suspect): from the mean of the quiet frames, and zero in the others."""
    return (values - np.sum(values * quiet, axis=0) / np.maximum(quiet.sum(axis=0), 1)) * quiet


def _offsets(excess: np.ndarray, noise: np.ndarray, quiet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Model the defects as a pattern times a strength for each frame.

    Returns
    -------
    offsets : ndarray, shape (frame, defect)
        In each frame's unit.
    steady : ndarray of bool, shape (defect,)
        Whether the model holds.
    """
    values = excess * noise
    strength = np.median(noise, axis=1, keepdims=True)  # (frame, 1)
    weights = quiet.astype(float)
    for _ in range(4):
        response = strength / noise
        pattern = _ratio(np.sum(weights * response * excess, axis=0), np.sum(weights * response**2, axis=0))
        strength = _strengths(values, noise, pattern, quiet, strength)
        misses = excess - strength * pattern / noise
        weights = quiet / np.maximum(np.abs(misses) / STEADY_SIGMAS, 1) ** 2  # hits and faint stars count little
    count = quiet.sum(axis=0)
    clipped = np.minimum(np.abs(misses), DEFECT_SIGMAS) * quiet
    scatter = np.sqrt(np.sum(clipped**2, axis=0) / np.maximum(count - 1, 1))
    return strength * pattern, (count >= LEAST_STEADY_FRAMES) & (scatter < STEADY_SIGMAS)


def _strengths(
    values: np.ndarray, noise: np.ndarray, pattern: np.ndarray, quiet: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """For each frame (frame, 1), the median of its defects over the pattern, weighted towards the clear ones."""
    strengths = before.copy()
    for n, is_quiet in enumerate(quiet & (pattern != 0)):
        if is_quiet.any():
            weights = np.abs(pattern / noise[n])[is_quiet]
            capped = np.minimum(weights, np.quantile(weights, 0.9))
            strengths[n] = weighted_median(values[n, is_quiet] / pattern[is_quiet], capped)
    return strengths


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
