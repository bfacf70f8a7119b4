"""Straight lines of light that only one frame has: the trails of satellites and meteors, and sharp edges.

A line is found in the binned excess, and fitted in the frame's own pixels as any profile across it, times a brightness
that may change along it. So a source that it crosses gives it next to none of its light.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from nn2.foreign.excess import CLIP_SIGMAS, Excess, Samples
from nn2.foreign.light import ForeignLight
from nn2.numerics.statistics import robust_sigma, unexplained
from nn2_kernels.lines import ridge_sigmas, steep_line_sums

LINE_SIGMAS = 6.5
"""Noise reaches this on none of the million lines of a frame. A line that is fainter shifts a flux by about 1σ."""
MOST_LINES = 6
WIDTHS_BINS = (1, 3, 7)
"""Of the lines that are sought."""
HALF_WIDTH_FWHM = 6.0
"""Of the strip that is fitted. The model fades out over its outer half."""
LEAST_LENGTH_FWHM = 15
"""The brightness is a running median over this length, so that no source changes it."""
MOST_FLICKER = 0.5
"""Of its brightness. What is more uneven along its length is a row of stars, or of their residuals."""
OWN_SHARE = 0.5, 2.0
"""The frame's own pixels hold so much of a line that is its own. Less is a partner's, and more is in the sky."""
_KNOTS_PER_PX = 2
_STRETCHES = 16
_TILT_BINS = 5
_ROUNDS = 3


@dataclass(frozen=True)
class _Line:
    """Steep: it has a centre in each row of the frame, or of the transposed frame."""

    centres: np.ndarray
    is_transposed: bool


@dataclass(frozen=True)
class _Strip:
    """The pixels along a line. The arrays are (row, pixel of the row)."""

    x: np.ndarray
    y: np.ndarray
    knots: np.ndarray
    """The distance from the line's left margin, in steps of the profile."""
    samples: Samples
    length: int
    """Of the profile."""

    @cached_property
    def _between_knots(self) -> tuple[np.ndarray, np.ndarray]:
        below = self.knots.astype(np.intp)
        return below, (self.knots - below).astype(np.float32)

    def drawn(self, profile: np.ndarray) -> np.ndarray:
        below, share = self._between_knots
        profile = profile.astype(np.float32)
        return profile.take(below) + share * np.diff(profile).take(below)

    def across(self, values: np.ndarray, stretch: np.ndarray | int = 0, stretches: int = 1) -> np.ndarray:
        """(stretch, knot): the sums of values, each shared between its two nearest knots."""
        below, share = self._between_knots
        cell = (below + stretch * self.length).ravel()
        whole, upper = (np.bincount(cell, each.ravel(), stretches * self.length) for each in (values, values * share))
        return (whole - upper + np.roll(upper, 1)).reshape(stretches, -1)


def find_trails(excess: Excess) -> list[ForeignLight]:
    """Model the lines that a frame has and its partners lack, the strongest first."""
    models: list[ForeignLight] = []
    for _ in range(MOST_LINES):
        if (line := _strongest_line(excess)) is None:
            break
        if model := _fit(excess, _aligned(excess, line, models), models):
            models.append(model)
        excess = _blanked(excess, line)
    return models


def _strongest_line(excess: Excess) -> _Line | None:
    best, strongest = None, LINE_SIGMAS
    for is_transposed in (False, True):
        planes = np.array([excess.pulls, excess.shares])
        planes = planes.swapaxes(1, 2) if is_transposed else planes
        sums, weights = steep_line_sums(np.concatenate([planes, planes[:, :, ::-1]]))[[[0, 2], [1, 3]]]
        sigmas = np.max([_ridges(sums, weights, width) for width in WIDTHS_BINS], axis=0)
        is_mirrored, drift, start = np.unravel_index(sigmas.argmax(), sigmas.shape)
        if sigmas.max() > strongest:
            rows = excess.binned.to_bins(np.arange(excess.binned.frame.pixels.shape[is_transposed]))
            padded_rows = sums.shape[1]
            centres = start - padded_rows + drift * rows / (padded_rows - 1)
            centres = planes.shape[2] - 1 - centres if is_mirrored else centres
            best, strongest = _Line(excess.binned.to_pixels(centres), is_transposed), sigmas.max()
    return best


def _ridges(sums: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """(..., drift, start): by how many sigmas each line differs from those on both sides of it."""
    # What runs along the edge of the data is the frame's own border, and has no sky on one side to be fitted against.
    sigmas = ridge_sigmas(sums, weights, width, 2 * _TILT_BINS, LEAST_LENGTH_FWHM * width)
    # Banded rows, fringes and crowds make the lines of some directions scatter more than noise would.
    mean = np.vecdot(np.minimum(sigmas, CLIP_SIGMAS), weights) / (weights.sum(axis=-1) + 1)
    return sigmas / np.maximum(mean * np.float32(np.sqrt(np.pi / 2)), 1)[..., None]


def _blanked(excess: Excess, line: _Line) -> Excess:
    rows, columns = np.indices(excess.pulls.shape)[:: -1 if line.is_transposed else 1]
    centres = excess.binned.to_bins(line.centres.take(rows * excess.binned.step_px, mode="clip"))
    return replace(excess, pulls=excess.pulls * (np.abs(columns - centres) > _TILT_BINS))


def _strip(excess: Excess, line: _Line, known: list[ForeignLight]) -> _Strip:
    frame = excess.binned.frame
    slope = np.ptp(line.centres) / len(line.centres)
    reach = int(
        max(HALF_WIDTH_FWHM * frame.summary.fwhm_px, 2 * _TILT_BINS * excess.binned.step_px) * np.hypot(1, slope)
    )
    columns = np.rint(line.centres).astype(int)[:, None] + np.arange(-reach, reach + 1)
    rows = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
    x, y = (rows, columns) if line.is_transposed else (columns, rows)
    samples = excess.at(x, y, known)
    knots = (columns - line.centres[:, None] + reach + 1) * _KNOTS_PER_PX
    return _Strip(x, y, knots, samples, (2 * reach + 2) * _KNOTS_PER_PX + 1)


def _aligned(excess: Excess, line: _Line, known: list[ForeignLight]) -> _Line:
    """Tilt a line until the stretches of its strip add up to the sharpest profile."""
    strip, rows = _strip(excess, line, known), len(line.centres)
    samples, stretch = strip.samples, (np.arange(rows) * _STRETCHES // rows)[:, None]
    clipped = samples.excess / np.sqrt(1 + samples.excess**2 * samples.weights / LINE_SIGMAS**2)
    sums = strip.across(clipped * samples.weights, stretch, _STRETCHES)
    weights = strip.across(samples.weights, stretch, _STRETCHES)
    most = _TILT_BINS * excess.binned.step_px * _KNOTS_PER_PX
    tilts, along = np.arange(-most, most + 1), (np.arange(_STRETCHES) + 0.5) / _STRETCHES * 2 - 1
    shifted = np.arange(strip.length) + np.rint(np.outer(tilts, along)).astype(int)[..., None]  # (tilt, stretch, knot)
    taken = np.arange(_STRETCHES)[:, None], shifted.clip(0, strip.length - 1)
    sums, weights = (ndimage.uniform_filter1d(each[taken].sum(axis=1), 2 * _KNOTS_PER_PX) for each in (sums, weights))
    chi2 = np.sum((sums**2 / (weights + 1e-300))[:, most:-most], axis=1)
    return replace(line, centres=line.centres + tilts[chi2.argmax()] / _KNOTS_PER_PX * np.linspace(-1, 1, rows))


def _fit(excess: Excess, line: _Line, known: list[ForeignLight]) -> ForeignLight | None:
    frame, strip = excess.binned.frame, _strip(excess, line, known)
    fwhm_px = frame.summary.fwhm_px
    profile, brightness, scatter = np.zeros(strip.length), np.ones((len(line.centres), 1), np.float32), 0.0
    for _ in range(_ROUNDS):
        profile = _better_profile(strip, profile, brightness)
        brightness, scatter = _brightness(strip, _sharp_part(profile, fwhm_px), profile, fwhm_px)
        if not brightness.any():
            return None
        line = _centred(line, strip, profile, brightness)
        middle = (strip.length - 1) / 2
        columns = strip.y if line.is_transposed else strip.x
        strip = replace(
            strip, knots=np.clip((columns - line.centres[:, None]) * _KNOTS_PER_PX + middle, 0, 2 * middle - 1)
        )
    profile = _better_profile(strip, profile, brightness)
    if scatter > MOST_FLICKER or not _is_own(
        strip, brightness * strip.drawn(_sharp_part(profile, fwhm_px)), brightness * strip.drawn(profile)
    ):
        return None
    fading = np.clip(2 - 2 * np.abs(np.linspace(-1, 1, strip.length)), 0, 1)
    light = brightness * strip.drawn(profile * np.sin(np.pi / 2 * fading) ** 2)
    if _does_harm(strip, light) or _is_in_the_sky(strip, profile, brightness, fwhm_px):
        return None
    heights = ndimage.maximum_filter1d(np.abs(_sharp_part(profile, fwhm_px)), round(fwhm_px * _KNOTS_PER_PX))
    errors = scatter * np.abs(brightness) * strip.drawn(heights)
    height, width = frame.pixels.shape
    is_inside = (strip.x >= 0) & (strip.x < width) & (strip.y >= 0) & (strip.y < height)
    at, order = np.unique((strip.y * width + strip.x)[is_inside], return_index=True)
    return ForeignLight("trail", at, *(each[is_inside][order].astype(np.float32) for each in (light, errors)))


def _robust_weights(strip: _Strip, model: np.ndarray) -> np.ndarray:
    """Under which a source on the line, or a hit, counts for little."""
    weights = strip.samples.weights
    allowed = 3**2 + model * model * weights
    return weights / (1 + (strip.samples.excess - model) ** 2 * weights / allowed)


def _better_profile(strip: _Strip, profile: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """Each step takes the mean of the residuals. The weights favour the last model, so it takes a few."""
    for _ in range(2):
        model = brightness * strip.drawn(profile)
        weights = _robust_weights(strip, model) * brightness
        sums, total = strip.across(weights * (strip.samples.excess - model))[0], strip.across(weights * brightness)[0]
        profile = profile + sums / (total + total.max() / 100 + 1e-300)
    # Where the strip leaves the frame, a few pixels would speak for a whole row.
    seen = ndimage.uniform_filter1d(strip.across(strip.samples.weights * brightness**2)[0], _KNOTS_PER_PX)
    return profile * (seen > seen.max() / 3)


def _sharp_part(profile: np.ndarray, fwhm_px: float) -> np.ndarray:
    """Without the noise of single knots, and without what a local sky would take out."""
    narrow, wide = (ndimage.gaussian_filter1d(profile, sigma_px * _KNOTS_PER_PX) for sigma_px in (0.5, 2 * fwhm_px))
    return narrow - wide


def _brightness(strip: _Strip, sharp: np.ndarray, profile: np.ndarray, fwhm_px: float) -> tuple[np.ndarray, float]:
    """(row, 1): the factor on the profile; and by what fraction the line flickers about that."""
    cell = (np.arange(len(strip.x)) / fwhm_px).astype(int)
    filters = strip.samples.weights * strip.drawn(sharp)
    response = np.bincount(cell, np.sum(filters * strip.drawn(profile), axis=1))
    is_seen = response > max(response.max(), 0) / 10
    if is_seen.sum() < LEAST_LENGTH_FWHM:
        return np.zeros((len(cell), 1)), 0.0
    amounts = np.bincount(cell, np.sum(filters * strip.samples.excess, axis=1))[is_seen] / response[is_seen]
    variance = np.median(
        np.bincount(cell, np.sum(filters * strip.drawn(sharp), axis=1))[is_seen] / response[is_seen] ** 2
    )
    running, steady = ndimage.median_filter(amounts, LEAST_LENGTH_FWHM, mode="mirror"), np.median(amounts)
    chi2 = (running - steady) ** 2 / (np.pi / 2 * variance / LEAST_LENGTH_FWHM)
    running = steady + (running - steady) * np.sqrt(unexplained(chi2, 3**2) / np.maximum(chi2, 1e-300))
    is_lit = np.abs(running) >= np.abs(running).max() / 2
    flicker = variance * unexplained(robust_sigma((amounts - running)[is_lit]) ** 2 / variance, 2)
    rows = np.interp(np.arange(len(cell)) / fwhm_px - 0.5, np.flatnonzero(is_seen), running)
    return rows[:, None].astype(np.float32), float(np.sqrt(flicker) / (np.abs(running).max() + 1e-300))


def _centred(line: _Line, strip: _Strip, profile: np.ndarray, brightness: np.ndarray) -> _Line:
    """One Gauss–Newton step in its tilt and its bend. A bright trail shows a hundredth of a pixel."""
    model = brightness * strip.drawn(profile)
    slope = np.gradient(ndimage.gaussian_filter1d(profile, _KNOTS_PER_PX / 2)) * _KNOTS_PER_PX
    by_shift = -brightness * strip.drawn(slope)
    filters = _robust_weights(strip, model) * by_shift
    pulls, precisions = np.sum(filters * (strip.samples.excess - model), axis=1), np.sum(filters * by_shift, axis=1)
    terms = np.vander(np.linspace(-1, 1, len(pulls)), 3)
    step = np.linalg.solve((terms.T * precisions) @ terms + np.eye(3), terms.T @ pulls)
    return replace(line, centres=line.centres + terms @ step)


def _does_harm(strip: _Strip, light: np.ndarray) -> bool:
    """Whether a model makes some stretch of its strip clearly worse, as it does if the light there is no line."""
    excess, weights = strip.samples.excess, strip.samples.weights
    before, after = (np.log1p(each**2 * weights / CLIP_SIGMAS**2) for each in (excess, excess - light))
    loss = np.array([part.sum() for part in np.array_split(np.maximum(after - before - 1 / 2, 0), _STRETCHES)])
    gain = np.array([part.sum() for part in np.array_split(np.maximum(before - after, 0), _STRETCHES)])
    return bool(np.any(loss > LINE_SIGMAS + gain / 20))


def _is_in_the_sky(strip: _Strip, profile: np.ndarray, brightness: np.ndarray, fwhm_px: float) -> bool:
    """Whether the partners have a higher ridge there. A spike or a thin galaxy leaves an excess in sharper seeing."""
    heights = np.abs(_sharp_part(profile, fwhm_px))
    filters = strip.samples.weights * np.abs(brightness) * strip.drawn(_sharp_part(heights, fwhm_px))
    of_partners = np.sum(filters * (strip.samples.own - strip.samples.excess))
    return bool(of_partners > np.sum(filters * np.abs(brightness) * strip.drawn(heights)))


def _is_own(strip: _Strip, sharp: np.ndarray, model: np.ndarray) -> bool:
    """Whether a line is significant, and is in the frame's own pixels as it is in their excess."""
    filters = _robust_weights(strip, model) * sharp
    in_excess, in_own = np.sum(filters * strip.samples.excess), np.sum(filters * strip.samples.own)
    is_significant = in_excess > LINE_SIGMAS * np.sqrt(np.sum(filters * sharp))
    return bool(is_significant and OWN_SHARE[0] * in_excess < in_own < OWN_SHARE[1] * in_excess)
