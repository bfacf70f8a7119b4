"""The noise of each epoch, as fluxes measured on blank sky show it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nn2.model.cover import breadth
from nn2.numerics.statistics import MOST_ROUNDS
from nn2.photometry.blank_sky import BlankSky, clipped_moments
from nn2.photometry.pairs import Pairs, measure_pairs
from nn2.photometry.photometer import Photometer
from nn2.photometry.structured_sky import ring_scatter, stronger_filters
from nn2.subtraction.stamps import NO_POSITIONS

PROBE_RANGE = 8, 64
PROBED_STAMPS = 256
"""Probes times epochs. A probe is cheap in a short series, where each tells least."""
PLACES_PER_PROBE = 48
FILTER_PROBES = 8
LEAST_GAIN = 1.5
"""A sky filter is used all over an epoch if it lowers the variance by this factor. White noise never gains."""


@dataclass(frozen=True)
class BlankNoise:
    """Both are (epoch,), as in `Calibration`."""

    sky_filter: np.ndarray
    noise_factors: np.ndarray


def measure_blank_noise(photometer: Photometer) -> BlankNoise:
    """Choose each epoch's sky filter, and measure its noise under that."""
    sky_filter = choose_sky_filters(photometer)
    return BlankNoise(sky_filter, noise_factors(photometer.recalibrated(sky_filter=sky_filter)))


def choose_sky_filters(photometer: Photometer) -> np.ndarray:
    """(epoch,): the index of the sky filter under which blank sky scatters least."""
    count = round(FILTER_PROBES * breadth(photometer.series.cover))
    probes = np.random.default_rng(1).permutation(photometer.series.coadd.empty)[:count].astype(float).tolist()
    parts = [photometer.at(x, y) for x, y in probes]
    sites = [here.look(x, y) for (_, here), (x, y) in zip(parts, probes, strict=True)]
    chosen = np.zeros(len(photometer.units), int)
    for _ in range(MOST_ROUNDS if sites else 0):
        variances = []
        for (epochs, here), unfiltered in zip(parts, sites, strict=True):
            site = replace(unfiltered, sky_filter=chosen[epochs])
            pairs = measure_pairs(here, site, site.noise, with_grams=False)
            measured = ring_scatter(here, site, pairs, pairs.sums).measured
            variances.append(np.full((len(measured), len(chosen)), np.nan))
            variances[-1][:, epochs] = measured
        typical = np.ma.median(np.ma.masked_invalid(variances), 0).filled(np.inf)
        before, chosen = chosen, stronger_filters(typical, chosen, LEAST_GAIN)
        if np.array_equal(before, chosen):
            break
    return chosen


def noise_factors(photometer: Photometer) -> np.ndarray:
    """Scale each epoch's variance until the fluxes on blank sky scatter as predicted.

    This takes in the correlated noise of resampling, whoever did it, and pattern noise.
    """
    count = len(photometer.units)
    empty = photometer.series.coadd.empty
    if not len(empty):
        return np.ones(count)
    depths = photometer.series.cover.sum(0)
    typical_depth = max(np.median(depths[depths >= min(2, depths.max())]), 1)
    wanted = int(np.clip(PROBED_STAMPS // typical_depth, *PROBE_RANGE) * breadth(photometer.series.cover))
    probes = spread_evenly(empty, min(wanted, -(-len(empty) // PLACES_PER_PROBE)))
    nearest_probe = KDTree(probes).query(empty)[1]
    shares, variance_ratios, samples = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for n, (x, y) in enumerate(probes):
        epochs, here = photometer.at(float(x), float(y))
        site = here.look(float(x), float(y))
        places = BlankSky(here, NO_POSITIONS).near(site, empty[nearest_probe == n], PLACES_PER_PROBE)
        if places is None or site.usable.sum() < 2:
            continue
        pairs = measure_pairs(here, site, site.sky_variance, places=places)
        sums = np.einsum("ij,ijp->jp", pairs.weights, pairs.blanks)  # (epoch, place)
        contributions = _contributions(pairs) * site.sky_variance
        predicted = np.maximum(contributions.sum(1), 1e-300)
        dof = pairs.measured * (sums.shape[1] - 1)
        shares[np.ix_(epochs, epochs)] += contributions * (dof / predicted)[:, None]
        variance_ratios[epochs] += dof * clipped_moments(sums)[1] / predicted
        samples[epochs] += dof
    seen = samples > 0
    if not seen.any():
        return np.ones(count)
    return _unmix(variance_ratios[seen] / samples[seen], shares[seen] / samples[seen, None], samples[seen])


def spread_evenly(places: np.ndarray, count: int) -> np.ndarray:
    """So many of the places, each in the middle of an equal share of them. The noise may differ over the field."""
    if count == 1:
        return places[[np.argmin(np.sum((places - places.mean(0)) ** 2, 1))]]
    along_longer_side = places[np.argsort(places[:, np.argmax(np.ptp(places, axis=0))], kind="stable")]
    first, second = np.split(along_longer_side, [len(places) * (count // 2) // count])
    return np.vstack([spread_evenly(first, count // 2), spread_evenly(second, count - count // 2)])


def _contributions(pairs: Pairs) -> np.ndarray:
    """(epoch, epoch): the variance that unit noise in the second gives the first one's sum of differences."""
    contributions = np.zeros_like(pairs.weights)
    for epoch, (partners, gram) in pairs.grams.items():
        contributions[partners, epoch] = np.diag(gram)
        contributions[epoch, epoch] = gram.sum()
    return contributions


def _unmix(ratios: np.ndarray, shares: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Each epoch's factor, from the variance ratios of sums in which all epochs have ``shares``."""
    common = np.median(ratios)
    errors = ratios * np.sqrt(2 / samples)
    # Epochs are taken to share one factor, except as far as their ratios scatter by more than chance.
    spread = max(np.mean((ratios - common) ** 2 - errors**2), (0.02 * common) ** 2)
    design = shares / errors[:, None]
    prior = np.eye(shares.shape[1]) / spread
    offsets = np.linalg.solve(design.T @ design + prior, design.T @ ((ratios - common) / errors))
    return np.maximum(common + offsets, common / 2)
