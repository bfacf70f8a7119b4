"""The final light curve at a fixed position: A, E, and their solution with its covariance."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nn2.model.flags import PointFlag, SourceFlag
from nn2.numerics.chance import UNLIKELY_SIGMAS
from nn2.numerics.statistics import MOST_ROUNDS, chi2_sigmas, unexplained
from nn2.photometry.aperture import aperture_curve
from nn2.photometry.blank_sky import BlankSky, clipped_moments, independent_places
from nn2.photometry.covariance import MASKED_ERROR, error_terms
from nn2.photometry.pairs import Pairs, measure_pairs
from nn2.photometry.photometer import Photometer, Site, weighted_photons
from nn2.photometry.position import Points, fit_points
from nn2.photometry.source import Assessment, assess, without_neighbours
from nn2.photometry.structured_sky import wing_error
from nn2.photometry.unflagged_hits import without_hits
from nn2.photometry.variation import variation_of
from nn2.psf.reach import BLEND_FWHM
from nn2.solver.external import fit_external
from nn2.solver.graph import laplacian_inverse
from nn2.solver.matrix import solve_matrix

LEAST_CLOSURE = 0.25
"""A miss below this share of the pair's own error does no harm, however well the pairs usually close."""
CHI2_ALLOWANCE = 3.0
"""Only χ² beyond this many times its expectation adds an internal error."""


@dataclass(frozen=True)
class Curve:
    """One source in one band. Epochs without a flux, and missing pairs, are NaN. The zero level is still free."""

    flux: np.ndarray
    external: np.ndarray
    internal: np.ndarray
    covariance: np.ndarray
    """Its diagonal is external² + internal². It leaves out the error of the zero level."""
    differences: np.ndarray
    """A[i, j] = V[j] − V[i]."""
    errors: np.ndarray
    """E[i, j]"""
    weights: np.ndarray
    """Those that the solution gave to the pairs: 1 / E² in the paper's method."""
    chi2: float
    dof: int
    point_flags: np.ndarray
    flags: int
    significance: float


def measure_curve(
    photometer: Photometer,
    blank_sky: BlankSky,
    site: Site,
    neighbours: np.ndarray,
    method: Literal["optimal", "paper"] = "optimal",
    external_fit: Literal["weighted", "literal"] = "weighted",
) -> Curve:
    """Measure one position in all the differences of a series, and solve for its light curve.

    Parameters
    ----------
    photometer, blank_sky
        Of the series.
    site
        The stamps at the position.
    neighbours : ndarray, shape (neighbour, 2)
        Other variables near it, which are fitted with it.
    method
        The N-epoch filter, or the procedure of Barris et al. (2005).
    external_fit
        How the latter splits the errors of pairs into those of epochs.

    Returns
    -------
    Curve
        In the grid's flux unit, with its zero level still free.
    """
    position = np.array([site.x, site.y])
    site, blending = _past_neighbours(photometer, site, neighbours)
    if method == "optimal" and not len(neighbours):
        site = without_hits(photometer, site)
    places = blank_sky.near(site)
    source = assess(photometer, site, blending, places if method == "optimal" else None)
    count = len(source.flux)
    flags = _source_flags(source, photometer.fwhm_px, neighbours - position)
    if not source.pairs.measured.any():
        none, matrix = np.full(count, np.nan), np.full((count, count), np.nan)
        return Curve(none, none, none, matrix, matrix, matrix, matrix, 0.0, 0, source.flags, flags, 0.0)
    is_paper = method == "paper"
    pairs = source.typical.pairs
    if is_paper:
        pairs = measure_pairs(photometer, site, site.noise, optimal=False, places=places)
    filters = photometer.space.stamps(pairs.own_filters, site.x - round(site.x), site.y - round(site.y))
    noise = (site.sky_variance + weighted_photons(filters, site.photons)) * source.penalty / (1 - site.filled)
    sky_pairs = pairs.pair_variance(site.sky_variance)
    bias, scatter = (np.zeros_like(sky_pairs), sky_pairs) if places is None else clipped_moments(pairs.blanks)
    linked = pairs.weights > 0
    differences = np.where(linked, pairs.differences, np.nan)
    # Identical images leave blank sky no scatter at all.
    errors = np.sqrt(np.maximum(scatter, 0.01 * sky_pairs) + pairs.pair_variance(noise) - sky_pairs)
    errors[~linked] = np.nan
    flags |= SourceFlag.FEW_COPIES if places is None else 0
    if method == "optimal":
        fit = _solve_optimal(photometer, source, noise, errors)
    else:
        independent = independent_places(photometer, pairs)
        biased = np.abs(bias) > UNLIKELY_SIGMAS * np.sqrt(scatter / np.minimum(independent, independent[:, None]))
        errors = np.hypot(errors, bias * biased)
        fit = _solve_paper(differences, errors, external_fit, biased.sum() > 0.1 * linked.sum())
    unit, lost = photometer.series.coadd.noise, np.where(pairs.measured, 0, np.nan)
    np.fill_diagonal(differences, lost)
    curve = Curve(
        flux=unit * fit.flux + lost,
        external=unit * fit.external + lost,
        internal=unit * fit.internal + lost,
        covariance=unit**2 * fit.covariance + lost + lost[:, None],
        differences=unit * differences,
        errors=unit * errors,
        weights=np.where(linked, fit.weights, np.nan) / unit**2,
        chi2=fit.chi2,
        dof=int(linked.sum() // 2 - pairs.measured.sum() + 1),
        point_flags=source.flags | fit.bad_pairs * int(PointFlag.BAD_PAIR),
        flags=int(flags | fit.flags),
        significance=variation_of(source).sigmas,
    )
    in_aperture = aperture_curve(photometer, position, neighbours, np.hypot(curve.external, curve.internal))
    if is_paper or in_aperture is None:
        return curve
    flux, error = in_aperture
    filled_error = unit * MASKED_ERROR * site.filled * source.light
    return _from_fluxes(curve, flux, np.hypot(error, filled_error))


def _from_fluxes(curve: Curve, flux: np.ndarray, error: np.ndarray) -> Curve:
    """The curve with fluxes that were measured in each epoch by itself, so that all its pairs close."""
    linked, used = np.isfinite(curve.errors), np.isfinite(flux)
    pair_errors = np.where(linked, np.hypot(error, error[:, None]), np.nan)
    mean = np.average(flux[used], weights=error[used] ** -2)
    return replace(
        curve,
        flux=flux,
        external=error,
        internal=0 * error,
        covariance=np.eye(len(flux)) * np.outer(error, error),
        differences=np.where(np.isfinite(curve.differences), flux - flux[:, None], np.nan),
        errors=pair_errors,
        weights=pair_errors**-2,
        chi2=0.0,
        point_flags=curve.point_flags & ~int(PointFlag.BAD_SHAPE | PointFlag.BAD_PAIR),
        flags=curve.flags & ~int(SourceFlag.HIGH_CHI2 | SourceFlag.BIASED_COPIES) | int(SourceFlag.APERTURE),
        significance=float(chi2_sigmas(np.nansum(((flux - mean) / error) ** 2), used.sum() - 1)),
    )


@dataclass(frozen=True)
class _Fit:
    flux: np.ndarray
    external: np.ndarray
    internal: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray
    chi2: float
    bad_pairs: np.ndarray
    flags: int


def _past_neighbours(photometer: Photometer, site: Site, neighbours: np.ndarray) -> tuple[Site, float]:
    position, blending = np.array([site.x, site.y]), 1.0
    if len(neighbours) and (pairs := measure_pairs(photometer, site, site.noise)).measured.any():
        starts = np.vstack([neighbours, position]) - position
        points = fit_points(pairs, photometer.space, starts, photometer.fwhm_px, move=False)
        site, blending = without_neighbours(photometer, site, pairs, Points(points.offsets[:-1], points.flux[:-1]))
    return site, blending


def _source_flags(source: Assessment, fwhm_px: float, offsets: np.ndarray) -> int:
    conditions = {
        SourceFlag.MISSING_EPOCHS: not source.pairs.measured.all(),
        SourceFlag.BLENDED: np.any(np.hypot(*offsets.T) < BLEND_FWHM * fwhm_px),
        SourceFlag.CHIP_EDGE: np.any(source.flags & PointFlag.CHIP_EDGE),
        SourceFlag.NEAR_SATURATION: source.site.saturation_near.any(),
    }
    return sum(flag for flag, holds in conditions.items() if holds)


def _solve_paper(
    differences: np.ndarray, errors: np.ndarray, external_fit: Literal["weighted", "literal"], biased: bool
) -> _Fit:
    solution = solve_matrix(differences, errors, external_fit=external_fit)
    chi2 = float(solution.chi2)
    flags = SourceFlag.BIASED_COPIES * biased | SourceFlag.HIGH_CHI2 * (
        chi2 > CHI2_ALLOWANCE * max(int(solution.dof), 1)
    )
    none = np.zeros(len(errors), bool)
    return _Fit(solution.flux, solution.external, solution.internal, solution.covariance, errors**-2, chi2, none, flags)


def _solve_optimal(photometer: Photometer, source: Assessment, noise: np.ndarray, errors: np.ndarray) -> _Fit:
    """Solve with the filter's own weights, and propagate the noise of every pixel."""
    pairs, sky, calibration = source.typical.pairs, source.site.sky_variance, source.site.calibration
    linked = pairs.weights > 0
    pair_variance = np.where(linked, errors**2, np.inf)
    unweighted = error_terms(source, noise)

    # A kernel's error belongs to its pair, so it breaks closure even where the host's fit has taken out its mean.
    kernel_variance = np.diag(unweighted.systematic) + (calibration.flux_errors * source.light) ** 2
    closure_variance = _closure_variance(pairs, noise / sky) + kernel_variance + kernel_variance[:, None]
    trust = _trust_pairs(pairs, closure_variance + LEAST_CLOSURE**2 * np.where(linked, pair_variance, 1))
    weights = pairs.weights * trust
    flux = pairs.solve(weights)

    pair_chi2 = (pairs.differences - (flux - flux[:, None])) ** 2 / pair_variance
    expected_chi2 = closure_variance / pair_variance + LEAST_CLOSURE**2
    surplus = np.sum(trust * (pair_chi2 - CHI2_ALLOWANCE * expected_chi2)) / 2
    dof = max(linked.sum() / 2 - pairs.measured.sum() + 1, 1)
    internal = np.sqrt(max(surplus, 0) / dof * np.diag(laplacian_inverse(1 / pair_variance)))

    inflation, bias = _check_blank_sky(source.site, pairs, independent_places(photometer, pairs))
    noise = noise + sky * (inflation - 1)
    terms = error_terms(source, noise, weights)
    covariance = terms.total + np.diag(bias**2)
    own_variance = noise / source.site.psf_squares
    own_variance += np.diag(terms.systematic - terms.host - terms.drifts) + bias**2
    external, covariance = _share_errors(covariance, own_variance, pairs.measured)
    return _Fit(
        flux=flux,
        external=external,
        internal=internal,
        covariance=covariance + np.diag(internal**2),
        weights=weights,
        chi2=float(pair_chi2.sum() / 2),
        bad_pairs=np.any(trust < 0.5, 0),
        flags=SourceFlag.BIASED_COPIES * bool(bias.any()) | SourceFlag.HIGH_CHI2 * bool(surplus > 0),
    )


def _closure_variance(pairs: Pairs, factors: np.ndarray) -> np.ndarray:
    """How far noise alone makes each pair miss the solution. Pairs share their noise, so this is far below E²."""
    if not pairs.blanks.shape[2]:
        return np.zeros_like(pairs.weights)
    flux = pairs.solve(differences=pairs.blanks)
    return np.mean((pairs.blanks - (flux - flux[:, None])) ** 2, 2) * np.maximum(factors, factors[:, None])


def _trust_pairs(pairs: Pairs, variance: np.ndarray) -> np.ndarray:
    """Factors on the weights of pairs that break closure. They are iterated, since one bad pair bends the others."""
    trust = np.ones_like(variance)
    for _ in range(MOST_ROUNDS):
        flux = pairs.solve(pairs.weights * trust)
        chi2 = (pairs.weights > 0) * (pairs.differences - (flux - flux[:, None])) ** 2 / variance
        before, trust = trust, 1 / (1 + unexplained(chi2, UNLIKELY_SIGMAS**2))
        if np.array_equal(before, trust):
            break
    return trust


def _check_blank_sky(site: Site, pairs: Pairs, independent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per epoch: the factor by which blank sky scatters too much, and its bias, where these are significant."""
    count, used = pairs.blanks.shape[2], pairs.measured
    inflation, bias = np.ones(len(used)), np.zeros(len(used))
    if not count:
        return inflation, bias
    laplacian = pairs.laplacian
    predicted = np.diag(laplacian @ pairs.covariance(site.sky_variance) @ laplacian)[used]
    mean, variance = clipped_moments(np.einsum("ij,ijp->jp", pairs.weights, pairs.blanks)[used])
    ratio, chance = variance / predicted, UNLIKELY_SIGMAS * np.sqrt(2 / (count - 1))
    pooled = 1 + _beyond_chance(np.median(ratio) - 1, chance / np.sqrt(used.sum() - 1))
    inflation[used] = pooled * (1 + _beyond_chance(ratio / pooled - 1, chance))
    # The wings of variables, the source's own among them, reach the blank places. Only a bias beyond that counts.
    harmless = UNLIKELY_SIGMAS * np.sqrt(np.maximum(predicted, variance) / independent[used])
    harmless += 2 * (np.diag(laplacian) * wing_error(site, pairs.solve()[used]))[used]
    bias[used] = _beyond_chance(np.abs(mean), harmless) / np.diag(laplacian)[used]
    return inflation, bias


def _beyond_chance(excess: np.ndarray, chance: np.ndarray | float) -> np.ndarray:
    """The part of a positive excess that is `unexplained`, where chance may give so much."""
    return chance * np.sqrt(unexplained((np.maximum(excess, 0) / chance) ** 2, 1))


def _share_errors(covariance: np.ndarray, alone: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each epoch its own error, and the covariance with that diagonal and the same variance of every difference.

    Differences of two epochs cannot say how they share their variance, so most of what each would have ``alone``,
    were the coadd known, is granted to it. The rest is fitted.
    """
    diagonal, granted = np.diag(covariance), 0.9 * alone
    rest = diagonal + diagonal[:, None] - 2 * covariance - granted - granted[:, None]
    fitted = fit_external(np.sqrt(np.maximum(rest, 1e-3 * (granted + granted[:, None]))) * (used & used[:, None]))
    variance = np.nan_to_num(fitted) ** 2 + granted
    shift = (variance - diagonal) / 2
    return np.sqrt(variance), covariance + shift + shift[:, None]
