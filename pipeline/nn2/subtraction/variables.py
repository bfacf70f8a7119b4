"""Find the variables on the stamps, so that none of them helps to fix a kernel.

A slow variable changes too little within most pairs to be clipped there, yet would steer all of them. So one epoch is
matched to the others, what varies in those differences is set free, and that is repeated until nothing new shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import ndimage

from nn2.errors import FitError
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.numerics.chance import PLAIN_SIGMAS
from nn2.numerics.polynomial import lattice_weights
from nn2.numerics.spare_cores import side_by_side
from nn2.numerics.statistics import FWHM_PER_SIGMA, MOST_ROUNDS, chi2_sigmas, robust_sigma, vertex_offset
from nn2.psf.model import Psf
from nn2.psf.reach import BLEND_FWHM, DISC_FWHM
from nn2.subtraction.basis import Basis, convolution_matrix, filtered, gaussian_taps
from nn2.subtraction.difference import subtract_box, whole_strips
from nn2.subtraction.fit import KernelFit, Side, pair_problems, try_fit
from nn2.subtraction.kernel import Kernel
from nn2.subtraction.pairs import SAMPLED_EPOCHS
from nn2.subtraction.photons import photon_factor
from nn2.subtraction.stamps import NO_POSITIONS, cut_stamps, stamp_size, with_variables

STRONGEST_SHARE = 0.3
"""A strong variable bends the kernel, and constant stars then seem to vary a little. They wait for the next round."""
HIGH_LEVERAGE = 0.1
"""A stamp with more can hide its own change in the kernel, and is judged with kernels that were fitted without it."""
MOST_HELD_OUT = 6
HELD_OUT_SHARE = 0.08
"""So many of the stamps can be held out at once."""
SMOOTH_VARIANCE = 4
"""Light that is smooth over this many times the PSF's variance is sky or host, and is taken out of the maps."""
_NOISE_AFTER_SMOOTHING = 0.45
"""The share of a flux's variance that this leaves."""
PSF_WING_SHARE = 0.3
"""Within three FWHM of a variable, a change of less than this share of its own is the ring that the maps give it."""


@dataclass(frozen=True)
class Screening:
    """What varies on the stamps of a series."""

    variables: np.ndarray
    """(variable, 2): x and y on the patch."""
    leverage: np.ndarray
    """(stamp,): how much of a change in each would go into a typical kernel."""
    scatter: float = 0.0
    """By what fraction the other sources still disagree on the flux scale of a typical pair."""
    photon_factor: float = 1.0
    """On the photon noise that the gains predict."""


def sample_of_epochs(count: int, most: int = SAMPLED_EPOCHS) -> np.ndarray:
    """Indices spread evenly over a series."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def best_template(sides: Sequence[Side]) -> int:
    """The index of a sharp and deep epoch that sees most stamps."""
    merit = [
        side.stamps.valid.mean() ** 2 / (np.median(side.stamps.sky_variance) * side.psf.fwhm_px**4) for side in sides
    ]
    return int(np.argmax(merit))


def find_variables(
    epochs: Sequence[Epoch],
    psfs: Sequence[Psf],
    positions: np.ndarray,
    basis: Basis,
    known: np.ndarray = NO_POSITIONS,
    is_added: np.ndarray | None = None,
) -> Screening:
    """Screen the stamps of a series for point sources that vary.

    Parameters
    ----------
    epochs, psfs
        Of the series.
    positions : ndarray, shape (stamp, 2)
        Of the stamps, in pixels of the patch.
    basis
        Of the kernels.
    known : ndarray, shape (variable, 2)
        Positions that are variables whatever the stamps show.
    is_added : ndarray of bool, shape (epoch,)
        Those that came after the stamps were chosen. They are sampled apart, so that the first sample stays whole.

    Returns
    -------
    Screening
        The known variables that lie on a stamp, and those that were found.
    """
    variables, leverage = known[on_stamps(known, positions, basis).any(1)], np.zeros(len(positions))
    if not len(positions):
        return Screening(variables, leverage)
    sample = sample_of_epochs(len(epochs)) if is_added is None else _grown_sample(is_added)
    sides = side_by_side(lambda n: Side(cut_stamps(epochs[n], psfs[n], positions, basis), psfs[n]), sample)
    lights = side_by_side(partial(_light_maps, basis=basis), sides)
    template = best_template(sides)
    others = np.delete(np.arange(len(sample)), template)
    fwhm_px = float(np.median([side.psf.fwhm_px for side in sides]))

    def subtracted(fits: Sequence[KernelFit | FitError], stamps: np.ndarray) -> tuple[list[_Matched], np.ndarray]:
        matched = [
            _Matched(epochs[sample[n]], sides[n], lights[n], fit.kernel)
            for n, fit in zip(others, fits, strict=True)
            if isinstance(fit, KernelFit)
        ]
        return matched, _differences(epochs[sample[template]], matched, positions[stamps], basis)

    variation_maps = partial(_variation_maps, template_side=sides[template], positions=positions, basis=basis)
    scatter, factor, everywhere = 0.0, 1.0, np.arange(len(positions))
    for done in range(MOST_ROUNDS):
        targets = [
            Side(with_variables(sides[n].stamps, sides[n].psf, positions, variables), sides[n].psf) for n in others
        ]
        problems = list(pair_problems(sides[template], targets, positions, basis))
        fits = side_by_side(try_fit, problems)
        fitted = [fit.leverage for fit in fits if isinstance(fit, KernelFit)]
        if not fitted:
            break
        leverage = np.mean(fitted, 0)
        scatter = float(np.median([fit.scatter for fit in fits if isinstance(fit, KernelFit)]))
        matched, differences = subtracted(fits, everywhere)
        if not done:
            factor = photon_factor(differences, [each.side for each in matched], basis.radius)
        sigmas, strength = variation_maps(matched, differences, everywhere)
        for group in _held_out_groups(np.max(fitted, 0), sides[template]):
            without = [try_fit(problem, held_out=np.isin(everywhere, group)) for problem in problems]
            if any(isinstance(fit, KernelFit) for fit in without):
                sigmas[group], strength[group] = variation_maps(*subtracted(without, group), group)
        new = _new_variables(sigmas, strength, positions, variables, fwhm_px)
        if not len(new):
            break
        variables = np.vstack([variables, new])
    return Screening(variables, leverage, scatter, factor)


def _grown_sample(is_added: np.ndarray) -> np.ndarray:
    groups = np.flatnonzero(~is_added), np.flatnonzero(is_added)
    return np.sort(np.concatenate([group[sample_of_epochs(len(group))] for group in groups if len(group)]))


def _held_out_groups(leverage: np.ndarray, template: Side) -> list[np.ndarray]:
    """The brightest stamps with a high leverage in some pair, in as few groups as the other stamps can spare."""
    brightest_first = np.argsort(-template.stamps.signal, kind="stable")
    influential = brightest_first[leverage[brightest_first] > HIGH_LEVERAGE][:MOST_HELD_OUT]
    at_once = max(1, int(HELD_OUT_SHARE * np.count_nonzero(leverage)))
    groups = -(-len(influential) // at_once)
    return [influential[n::groups] for n in range(groups)]


def on_stamps(points: np.ndarray, positions: np.ndarray, basis: Basis) -> np.ndarray:
    """(point, stamp): which points lie on which stamps."""
    return np.abs(points[:, None] - positions).max(2) < stamp_size(basis) / 2 + 1


@dataclass(frozen=True)
class _Matched:
    """An epoch, and the kernel that matches the template to it."""

    epoch: Epoch
    side: Side
    light: tuple[np.ndarray, np.ndarray]
    """From `_light_maps`."""
    kernel: Kernel


def _differences(template: Epoch, matched: Sequence[_Matched], positions: np.ndarray, basis: Basis) -> np.ndarray:
    """(epoch, stamp, y, x): on the stamps with their margins."""
    size = stamp_size(basis) + 2 * basis.radius
    epochs, kernels = [each.epoch for each in matched], [each.kernel for each in matched]
    boxes = [whole_strips(Box.around(x, y, size)) for x, y in positions]
    cut_outs = side_by_side(partial(subtract_box, template, epochs, kernels, basis), boxes)
    return np.stack([each[:, :, :size] for each in cut_outs], 1)


def _variation_maps(
    matched: Sequence[_Matched],
    differences: np.ndarray,
    chosen: np.ndarray,
    template_side: Side,
    positions: np.ndarray,
    basis: Basis,
) -> tuple[np.ndarray, np.ndarray]:
    """(stamp, y, x): the significance of a point source's variation, and the χ² against sky noise that locates it."""
    on_lattice = np.array([lattice_weights(x, y, template_side.psf.field_shape) for x, y in positions[chosen]])
    maps = side_by_side(
        lambda n: _flux_maps(differences[n], matched[n], template_side, chosen, basis, on_lattice), range(len(matched))
    )
    flux, sky_variance, variance = (np.array(planes) for planes in zip(*maps, strict=True))  # (epoch, stamp, y, x)
    valid = np.array([each.side.stamps.valid & template_side.stamps.valid for each in matched])
    valid = valid[:, chosen, None, None]
    terms, without_each = _chi2_terms(flux, valid / variance)
    dof = valid.sum(0)
    # One wild epoch of many is a defect, which the fit of each pair deals with.
    is_long = dof > 4
    chi2 = terms.sum(0) - is_long * without_each.max(0)
    return chi2_sigmas(chi2, dof - is_long), _chi2_terms(flux, valid / sky_variance)[0].sum(0)


def _chi2_terms(flux: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each epoch's χ² about the mean of all, and by how much their sum would fall without it.

    The template is one of them, with no flux and the best weight.
    """
    weights = np.concatenate([weights, weights.max(0, keepdims=True)])
    flux = np.concatenate([flux, np.zeros_like(flux[:1])])
    shares = weights / (weights.sum(0) + np.float32(1e-30))
    terms = weights * (flux - np.sum(shares * flux, 0)) ** 2
    return terms, terms / np.maximum(1 - shares, np.float32(1e-3))


def _flux_maps(
    differences: np.ndarray, matched: _Matched, template: Side, chosen: np.ndarray, basis: Basis, on_lattice: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(stamp, y, x): point-source flux in a difference, in units of the template's noise; its sky and full variance."""
    stamps, psf, kernel = matched.side.stamps, matched.side.psf, matched.kernel
    unit = np.float32(np.sqrt(np.median(template.stamps.sky_variance)))
    flux = _point_flux(differences, psf, basis)[1] / unit
    pixel_variance = (stamps.sky_variance + template.stamps.sky_variance)[chosen, None, None] / unit**2
    sky_variance = (_NOISE_AFTER_SMOOTHING * psf.noise_area_px * pixel_variance).astype(np.float32)
    # Correlated noise and a structured sky make the maps rougher than that.
    if len(chosen) > MOST_HELD_OUT or len(chosen) == len(stamps.valid) > 1:
        sky_variance *= max(float(robust_sigma((flux / np.sqrt(sky_variance))[:, ::3, ::3])), 1.0) ** 2
    light, compact_light = (each[chosen] / unit for each in matched.light)
    photon_variance = light / np.float32((psf.gain or np.inf) * unit)
    # A kernel that was fitted without this stamp is the noisier here.
    floor = np.hypot(on_lattice @ kernel.noise_map, max(kernel.flux_error, kernel.residual / 2))
    floor = floor.astype(np.float32)[:, None, None]
    return flux, sky_variance, sky_variance + photon_variance + (floor * compact_light) ** 2


def _light_maps(side: Side, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """(stamp, y, x): an epoch's own light as point-source flux, and the compact part of it that lies nearby."""
    light, compact = np.zeros((2, len(side.stamps.valid), *[stamp_size(basis)] * 2), np.float32)
    if (valid := side.stamps.valid).any():
        light[valid], compact[valid] = _point_flux(side.stamps.pixels, side.psf, basis)
    # What a kernel leaves of a star spreads beyond its core.
    reach = 2 * round(side.psf.fwhm_px) + 1
    return np.maximum(light, 0), ndimage.maximum_filter(np.abs(compact), (1, reach, reach))


def _point_flux(images: np.ndarray, psf: Psf, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The flux of a point source at each pixel of stamps with margins: in all, and without what is smooth."""
    variance = round((psf.fwhm_px / FWHM_PER_SIGMA) ** 2, 1)
    narrow, wide = (filtered(images, _smoother(each, basis)) for each in (variance, SMOOTH_VARIANCE * variance))
    return narrow * np.float32(psf.noise_area_px), (narrow - wide) * np.float32(psf.noise_area_px)


@lru_cache(maxsize=64)
def _smoother(variance: float, basis: Basis) -> np.ndarray:
    """The matrix that smooths one axis of a stamp with its margin, and keeps the stamp."""
    taps = gaussian_taps(variance)
    cut = max(len(taps) // 2 - basis.radius, 0)
    taps = taps[cut : len(taps) - cut]
    return convolution_matrix(taps / taps.sum(), stamp_size(basis), basis.radius)


def _new_variables(
    sigmas: np.ndarray, strength: np.ndarray, positions: np.ndarray, known: np.ndarray, fwhm_px: float
) -> np.ndarray:
    """(variable, 2): on each stamp the strongest significant peak that is not yet known, to a fraction of a pixel."""
    size = sigmas.shape[1]
    rows, columns = np.mgrid[:size, :size] - size // 2
    is_peak = strength == ndimage.maximum_filter(strength, (1, 3, 3))
    significance = ndimage.maximum_filter(sigmas, (1, 3, 3))
    is_peak &= significance > PLAIN_SIGMAS
    known_strength = np.array([_strength_at(point, strength, positions) for point in known])
    found = []
    for s in np.flatnonzero(is_peak.any((1, 2))):
        x, y = positions[s, 0] + columns, positions[s, 1] + rows
        is_near = np.abs(known - positions[s]).max(1) < size
        for (known_x, known_y), own_strength in zip(known[is_near], known_strength[is_near], strict=True):
            distance = np.hypot(x - known_x, y - known_y) / fwhm_px
            is_wing = strength[s] < PSF_WING_SHARE**2 * own_strength
            is_peak[s] &= (distance > DISC_FWHM) & ~(is_wing & (distance < BLEND_FWHM))
        if is_peak[s].any():
            row, column = divmod(int(np.argmax(strength[s] * is_peak[s])), size)
            dx, dy = vertex_offset(strength[s, row], column), vertex_offset(strength[s, :, column], row)
            is_inside = 0 < row < size - 1 and 0 < column < size - 1
            found.append((is_inside, significance[s, row, column], x[row, column] + dx, y[row, column] + dy))
    strongest = max((sigma for _, sigma, _, _ in found), default=0)
    new: list[tuple[float, float]] = []
    # A peak on a stamp's border may be the flank of one that another stamp shows whole, which therefore comes first.
    for _, sigma, new_x, new_y in sorted(found, reverse=True):
        is_apart = all(np.hypot(new_x - x, new_y - y) > DISC_FWHM * fwhm_px for x, y in new)
        if is_apart and sigma > STRONGEST_SHARE * strongest:
            new.append((new_x, new_y))
    return np.array(new, float).reshape(-1, 2).round(2)


def _strength_at(point: np.ndarray, strength: np.ndarray, positions: np.ndarray) -> float:
    """The most that any stamp nearby shows at its nearest pixel to a point. One may see only its wing."""
    size = strength.shape[1]
    nearby = np.flatnonzero(np.abs(point - positions).max(1) < size)
    pixels = np.rint(point - positions[nearby]).astype(int) + size // 2
    columns, rows = pixels.clip(0, size - 1).T
    return float(strength[nearby, rows, columns].max(initial=0))
