"""Faint copies of the bright stars, which move against the sky as the telescope does.

Crosstalk between amplifiers mirrors or shifts a frame, a reflection turns it about the optical axis, and a detector's
memory shows the frame before. Each is a mapping of a parent frame that is the same in all frames of a chip.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import fclusterdata

from nn2.foreign.excess import BLANK_SHARE, Excess, Samples
from nn2.foreign.light import ForeignLight
from nn2.model.frame import CleanFrame
from nn2.numerics.statistics import robust_sigma, unexplained, vertex_offset, weighted_median

PARENTS = 12
"""The brightest stars of each frame, whose echoes are sought."""
ECHO_SIGMAS = 6.0
"""Noise reaches this in none of the million mappings that are tried."""
AFTERIMAGE_SIGMAS = 4.0
"""The place of an afterimage is known."""
MOST_MAPPINGS = 4
"""Of each kind of mirror."""
LEAST_ECHOES, LEAST_AGREEING = 3, 0.7
"""Echoes at so many places on the sky, and this share of those that should show, must have their parents' proportions.
A source in the sky stays at one place, so none can pass for an echo."""
MOST_STRENGTH = 0.05
"""Of its parent. No usable camera echoes more."""
BLURS_FWHM = (0.0, 0.3, 0.6, 1.2)
"""Sigmas. A reflection may be out of focus."""
STAMP_FWHM = 3.0
FAINTEST_SIGMAS = 0.02
"""An echo is subtracted down to this share of a pixel's noise."""
_PEAK_BINS = 6


@dataclass(frozen=True)
class Mapping:
    """An echo lies at signs × parent + offset, both as (x, y)."""

    signs: tuple[int, int] = (1, 1)
    offset: tuple[float, float] = (0.0, 0.0)
    lag: int = 0
    """By how many exposures the parent comes earlier."""
    blur_px: float = 0.0

    def of(self, xy: np.ndarray) -> np.ndarray:
        return xy * self.signs + self.offset

    def image(self, parent: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The echo, at its parent's brightness, on a box of pixels that starts at ``corner``."""
        margin = int(3 * self.blur_px)
        first = (corner - margin - self.offset) * self.signs
        grown = tuple(size + 2 * margin for size in shape)
        image = ndimage.affine_transform(parent, np.diag(self.signs[::-1]), first[::-1], grown, order=1)
        return ndimage.gaussian_filter(image, self.blur_px)[margin : margin + shape[0], margin : margin + shape[1]]

    @property
    def cause(self) -> str:
        return "afterimages" if self.lag else "echoes of bright stars"


@dataclass(frozen=True)
class Echoing:
    """A frame, and those that its echoes may come from."""

    excess: Excess
    parents: Sequence[CleanFrame]
    """Itself, and then the chip's exposures before it, latest first."""
    known: Sequence[ForeignLight] = ()


@dataclass(frozen=True)
class _Stamp:
    """The place of one star's echo in one frame."""

    frame: int
    parent: np.ndarray
    corner: np.ndarray
    place_fwhm: np.ndarray
    """On the grid, in units of the seeing."""
    samples: Samples


def find_echoes(frames: Sequence[Echoing]) -> list[list[ForeignLight]]:
    """Learn the echoes of one chip, and add their models to those that each frame has."""
    models = [list(frame.known) for frame in frames]
    for rough in (*_afterimages(frames), *_mirrors(frames)):
        stamps = _stamps(frames, rough, models)
        if len(stamps) < LEAST_ECHOES:
            continue
        mapping = _focused(stamps, rough if rough.lag else _refined(stamps, rough), _fwhm_px(frames))
        amounts, errors = _amounts(stamps, mapping)
        if not _agree(amounts, errors, np.array([stamp.place_fwhm for stamp in stamps])):
            continue
        frame_of = np.array([stamp.frame for stamp in stamps])
        # An afterimage fades with the wait, and a reflection is the same in all frames of one filter.
        kinds = (
            np.arange(len(frames)) if mapping.lag else np.array([each.parents[0].summary.meta.band for each in frames])
        )
        strengths = np.array([_strength(amounts, errors, kinds[frame_of] == kind) for kind in kinds])
        scatter = _scatter(amounts, errors, strengths[frame_of])
        for own, frame, strength in zip(models, frames, strengths, strict=True):
            if mapping.lag < len(frame.parents):
                own.append(_model(frame, mapping, strength, scatter))
    return models


def _fwhm_px(frames: Sequence[Echoing]) -> float:
    return float(np.median([frame.parents[0].summary.fwhm_px for frame in frames]))


def _brightest(frame: CleanFrame) -> tuple[np.ndarray, np.ndarray]:
    """(star, 2) and (star,): where they are, and their weights. Their echoes are clipped, so the root serves."""
    sources = frame.summary.sources
    return np.c_[sources.x, sources.y][:PARENTS], np.sqrt(sources.flux[:PARENTS] / sources.flux[0])


def _afterimages(frames: Sequence[Echoing]) -> Iterator[Mapping]:
    for lag in range(1, max(len(frame.parents) for frame in frames)):
        total = variance = 0.0
        for frame in (each for each in frames if lag < len(each.parents)):
            (xy, weights), excess = _brightest(frame.parents[lag]), frame.excess
            bins = excess.binned.to_bins(xy).T[::-1]
            total += weights @ ndimage.map_coordinates(excess.pulls, bins, order=1)
            variance += weights**2 @ ndimage.map_coordinates(excess.shares, bins, order=1) / 2
        if total > AFTERIMAGE_SIGMAS * np.sqrt(variance):
            yield Mapping(lag=lag)


def _mirrors(frames: Sequence[Echoing]) -> Iterator[Mapping]:
    """Shift each frame's excess by each of its bright stars, and add: echoes pile up at their mapping's offset."""
    size_px = np.array(frames[0].parents[0].pixels.shape[::-1])
    step_px = max(frame.excess.binned.step_px for frame in frames)
    planes = [_rebinned(frame.excess, step_px) for frame in frames]
    height, width = np.max([each.shape[1:] for each in planes], axis=0)
    for signs in product((1, -1), repeat=2):
        first_offset = np.where(np.array(signs) > 0, -size_px, 0)
        total, variance = np.zeros((2, 2 * height + 2, 2 * width + 2), np.float32)
        for frame, (pulls, shares) in zip(frames, planes, strict=True):
            xy, weights = _brightest(frame.parents[0])
            corners = np.rint((-xy * signs - first_offset) / step_px).astype(int).clip(0, (width, height))
            for (x, y), weight in zip(corners.tolist(), weights.tolist(), strict=True):
                place = np.s_[y : y + pulls.shape[0], x : x + pulls.shape[1]]
                total[place] += weight * pulls
                variance[place] += weight**2 * shares
        pulls = ndimage.gaussian_filter(total, 0.7, radius=1) / np.sqrt(variance + variance.max() / 10 + 1e-30)
        sigmas = np.abs(pulls) / (robust_sigma(pulls[variance >= variance.max() / 2]) + 1e-30)
        for _ in range(MOST_MAPPINGS):
            y, x = np.unravel_index(sigmas.argmax(), sigmas.shape)
            if sigmas[y, x] < ECHO_SIGMAS:
                break
            sigmas[max(y - _PEAK_BINS, 0) : y + _PEAK_BINS + 1, max(x - _PEAK_BINS, 0) : x + _PEAK_BINS + 1] = 0
            offset_x, offset_y = np.rint((np.array([x, y]) + 0.5) * step_px - 0.5 + first_offset).tolist()
            yield Mapping((signs[0], signs[1]), (offset_x, offset_y))


def _rebinned(excess: Excess, step_px: int) -> np.ndarray:
    """(2, y, x): the pulls and the shares, on bins that may be larger."""
    planes, zoom = np.array([excess.pulls, excess.shares]), excess.binned.step_px / step_px
    if zoom == 1:
        return planes
    shape = [int(size * zoom) for size in excess.pulls.shape]
    matrix, offset = np.eye(2) / zoom, (1 / zoom - 1) / 2
    return np.array([ndimage.affine_transform(each, matrix, offset, shape, order=1) for each in planes])


def _stamps(frames: Sequence[Echoing], mapping: Mapping, known: Sequence[Sequence[ForeignLight]]) -> list[_Stamp]:
    """Those that fall on blank sky."""
    fwhm_px = _fwhm_px(frames)
    reach = int(STAMP_FWHM * fwhm_px) + frames[0].excess.binned.step_px
    steps, stamps = np.arange(2 * reach + 1), []
    for n, frame in enumerate(frames):
        excess, placement = frame.excess, frame.excess.binned.placement
        for parent in frame.parents[mapping.lag : mapping.lag + 1]:
            stars = _brightest(parent)[0]
            # What lies just beside its star is a part of the PSF.
            is_apart = np.hypot(*(mapping.of(stars) - stars).T) > 2 * reach
            centres = mapping.of(stars[is_apart | (mapping.lag > 0)])
            shares = ndimage.map_coordinates(excess.shares, excess.binned.to_bins(centres).T[::-1], order=1)
            for centre in centres[shares > BLANK_SHARE]:
                corner = np.rint(centre).astype(int) - reach
                samples = excess.at(corner[0] + steps, corner[1] + steps[:, None], known[n])
                place_fwhm = placement.mapping.forward(centre) / (placement.mapping.magnification * fwhm_px)
                if samples.weights.any():
                    stamps.append(_Stamp(n, parent.pixels, corner, place_fwhm, samples))
    return stamps


def _template(stamp: _Stamp, mapping: Mapping) -> np.ndarray:
    return mapping.image(stamp.parent, stamp.corner, stamp.samples.excess.shape)


def _refined(stamps: Sequence[_Stamp], mapping: Mapping) -> Mapping:
    """Move the offset to where the parents correlate best with the excess."""
    correlation = 0
    for stamp in stamps:
        template, pulls = _template(stamp, mapping), stamp.samples.excess * np.sqrt(stamp.samples.weights)
        spectrum = np.fft.rfft2(np.arcsinh(pulls / 3)) * np.fft.rfft2(template).conj()
        correlation += np.fft.fftshift(np.fft.irfft2(spectrum, template.shape)) / np.linalg.norm(template) ** 0.5
    heights = np.abs(correlation)
    y, x = map(int, np.unravel_index(heights.argmax(), heights.shape))
    shift = np.array([x + vertex_offset(heights[y], x), y + vertex_offset(heights[:, x], y)]) - len(heights) // 2
    offset_x, offset_y = (mapping.offset + shift).tolist()
    return replace(mapping, offset=(offset_x, offset_y))


def _focused(stamps: Sequence[_Stamp], mapping: Mapping, fwhm_px: float) -> Mapping:
    """With the blur under which the echoes stand out most."""

    def significance(trial: Mapping) -> float:
        amounts, errors = _amounts(stamps, trial)
        return abs(np.sum(np.arcsinh(amounts / errors / 10)))

    return max((replace(mapping, blur_px=blur * fwhm_px) for blur in BLURS_FWHM), key=significance)


def _amounts(stamps: Sequence[_Stamp], mapping: Mapping) -> tuple[np.ndarray, np.ndarray]:
    """(stamp,): each echo over its parent, above a level sky; and the error of that."""
    amounts, errors = np.zeros((2, len(stamps)))
    for n, stamp in enumerate(stamps):
        weights, template = stamp.samples.weights, _template(stamp, mapping)
        template = template - np.average(template, weights=weights.astype(float))
        precision = np.sum(weights * template**2) + 1e-300
        amounts[n], errors[n] = np.sum(weights * template * stamp.samples.excess) / precision, precision**-0.5
    return amounts, errors


def _votes(errors: np.ndarray) -> np.ndarray:
    """No echo has more say than the third best, which may lie on a variable."""
    return 1 / np.maximum(errors, np.sort(errors)[:LEAST_ECHOES][-1])


def _agree(amounts: np.ndarray, errors: np.ndarray, places_fwhm: np.ndarray) -> bool:
    typical = weighted_median(amounts, _votes(errors) ** 2)
    should_show = abs(typical) > 3 * errors
    agrees = should_show & (amounts * typical > typical**2 / 3) & (amounts * typical < 3 * typical**2)
    if abs(typical) > MOST_STRENGTH or agrees.sum() < max(LEAST_ECHOES, LEAST_AGREEING * should_show.sum()):
        return False
    return bool(fclusterdata(places_fwhm[agrees], 2, "distance", method="complete").max() >= LEAST_ECHOES)


def _strength(amounts: np.ndarray, errors: np.ndarray, is_own: np.ndarray) -> float:
    """In some frames: that of all, but for what their own echoes plainly say."""
    common = weighted_median(amounts, _votes(errors) ** 2)
    if is_own.sum() < LEAST_ECHOES:
        return common
    votes = _votes(errors[is_own])
    change, error = weighted_median(amounts[is_own], votes**2) - common, np.sqrt(np.pi / 2 / np.sum(votes**2))
    return float(common + np.sign(change) * error * np.sqrt(unexplained((change / error) ** 2, 3**2)))


def _scatter(amounts: np.ndarray, errors: np.ndarray, expected: np.ndarray) -> float:
    """By how much the echoes differ beyond their noise, as they do if only saturated stars leave one."""
    votes = _votes(errors) ** 2
    chi2 = weighted_median(((amounts - expected) / errors) ** 2, votes) / 0.455  # the median of a χ² of one
    return float(weighted_median(errors, votes) * np.sqrt(unexplained(np.array(chi2), 3)))


def _model(frame: Echoing, mapping: Mapping, strength: float, scatter: float) -> ForeignLight:
    summary = frame.parents[0].summary
    image = mapping.image(frame.parents[mapping.lag].pixels, np.zeros(2), summary.shape)
    at = np.flatnonzero(np.abs(image) * max(abs(strength), scatter) > FAINTEST_SIGMAS * summary.noise)
    nearby = ndimage.maximum_filter(image, round(summary.fwhm_px)) if scatter else image
    light, errors = np.float32(strength) * image.take(at), np.float32(scatter) * np.abs(nearby.take(at))
    return ForeignLight(mapping.cause, at, light, errors)
