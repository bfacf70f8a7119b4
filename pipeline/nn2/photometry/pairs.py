"""Measure one position in every difference.

A flux difference is linear in the pixels of its two images, so each filter is carried back through the kernel to
the images. The flux, its response to the source, and the noise that pairs share are then sums over epochs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nn2.photometry.fourier import flat, joined, split
from nn2.photometry.pair_graph import PairGraph
from nn2.photometry.photometer import Photometer, Site
from nn2.solver.graph import components
from nn2_kernels.photometry import add_shared_noise, add_spectra, epoch_filters, moved_copies
from nn2_kernels.products import row_products

Grams = dict[int, tuple[np.ndarray, np.ndarray]]
"""For each epoch: its partners, and the covariance that unit noise in it gives their filtered differences."""
_CACHED_PAIRS = 48


@dataclass(frozen=True)
class Places:
    """Stamps at blank places near a source, to be measured with its filters."""

    images: Sequence[np.ndarray]
    """For each stamp, (epoch, 2, mode). Up to four places share a stamp."""
    stamps: np.ndarray
    """(place,)"""
    phases: np.ndarray
    """(place, 2, mode): moves the origin from the stamp's centre to the place."""
    scales: np.ndarray
    """(epoch, place): brings the sky noise to that at the source."""
    skies: np.ndarray
    """(place, 2, low mode): the source's sky weights less the place's own."""


@dataclass(frozen=True)
class Pairs:
    """The measurements of all pairs at a position. Matrices are (epoch, epoch), and zero for a missing pair."""

    differences: np.ndarray
    """A[i, j] = V[j] − V[i]."""
    graph: PairGraph
    sums: np.ndarray
    """(epoch, mode): the filtered differences of each epoch from its partners, added up."""
    sum_variances: np.ndarray
    own_filters: np.ndarray
    """(epoch, mode): what those sums do to the epoch's own image."""
    measured_grams: Grams | None
    """None if they were not asked for."""
    information: np.ndarray
    """(epoch, mode): u = |PSF|² / noise, times the sky filter."""
    blanks: np.ndarray
    """(epoch, epoch, place): A at the blank places."""
    signed_sum: np.ndarray
    """(mode,): the filtered differences, each times its ``emphasis``, added up."""
    sky_share: np.ndarray
    """(mode,): what a point source adds to the local sky, over its filtered sum in the first mode."""

    def solve(self, weights: np.ndarray | None = None, differences: np.ndarray | None = None) -> np.ndarray:
        """The fluxes V, which sum to zero."""
        graph = self.graph if weights is None else PairGraph(weights)
        differences = self.differences if differences is None else differences
        return graph.inverse @ np.einsum("ij,ij...->j...", graph.weights, differences)

    def covariance(self, noise: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The covariance of `solve`, for a variance per pixel in each epoch."""
        graph = self.graph if weights is None else PairGraph(weights)
        factors = np.divide(graph.weights, self.weights, out=np.zeros_like(self.weights), where=self.weights > 0)
        of_sums = np.zeros_like(factors)
        for epoch, (partners, gram) in self.grams.items():
            add_shared_noise(of_sums, epoch, partners, gram, factors[epoch], noise[epoch])
        return graph.inverse @ of_sums @ graph.inverse

    def pair_variance(self, noise: np.ndarray) -> np.ndarray:
        """The variance of each A, for a variance per pixel in each epoch."""
        variance = np.zeros_like(self.weights)
        for epoch, (partners, gram) in self.grams.items():
            variance[epoch, partners] = noise[epoch] * np.diag(gram)
        return np.divide(variance + variance.T, self.weights**2, out=np.zeros_like(variance), where=self.weights > 0)

    def flux_of_sums(self) -> np.ndarray:
        """The fluxes V at the origin of `sums`, which a phase may have moved."""
        return self.graph.inverse @ self.sums.real.sum(1, dtype=float)

    @property
    def grams(self) -> Grams:
        if self.measured_grams is None:
            raise ValueError("these pairs were measured without their grams, and so have no errors")
        return self.measured_grams

    @property
    def weights(self) -> np.ndarray:
        """Each filter's response to a unit source; with the N-epoch filter, the pair's optimal weight."""
        return self.graph.weights

    @property
    def measured(self) -> np.ndarray:
        return self.graph.measured

    @property
    def laplacian(self) -> np.ndarray:
        return self.graph.laplacian

    def model(self, flux: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """`sums` for a source with this light curve at the origin, under the N-epoch filter."""
        first, second = self.graph.links
        model = self.graph.over_partners(self.information, flux[first] - flux[second])
        model *= self._shares
        model *= taper
        return model

    def residuals(self, flux: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """`sums` without a source that has this light curve."""
        model = self.model(flux, taper)
        return self.sums - model + model[:, :1] * self.sky_share

    def own_response(self, taper: np.ndarray) -> np.ndarray:
        """(epoch, mode): what a unit source in one epoch alone adds to that epoch's sum."""
        return self._own_information * taper

    def response_to(self, light: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """`sums` for light of any shape: (epoch, mode) spectra, in which a unit point source is 1."""
        weighted = (self.information * light).astype(np.complex64, copy=False)
        partners_light = self.graph.over_partners(weighted.view(np.float32)).view(np.complex64)
        return self.own_response(taper) * light - partners_light * (self._shares * taper)

    def overlaps(self, filters: np.ndarray, shapes: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """(pair, filter, shape): each pair's response to each shape, measured with each of the filters.

        Both are (..., mode) spectra of the first modes. For a point source in both, this is `weights`. The pairs are
        the graph's `PairGraph.links`.
        """
        modes, (first, second) = filters.shape[1], self.graph.links
        information = self.information[:, :modes] * np.sqrt(taper / self._all_information)[:modes]
        products = (filters.conj()[:, None] * shapes).real.reshape(-1, modes).astype(np.float32)
        overlaps, once = np.empty((len(first), len(products))), np.flatnonzero(first < second)
        for start in range(0, len(once), _CACHED_PAIRS):
            some = once[start : start + _CACHED_PAIRS]
            overlaps[some] = row_products(information[first[some]] * information[second[some]], products)
        mirror = np.argsort(second, kind="stable")  # from each link (i, j) to (j, i)
        overlaps[mirror[once]] = overlaps[once]
        return overlaps.reshape(-1, len(filters), len(shapes))

    def low_modes(self, count: int, taper: np.ndarray) -> "Pairs":
        """`sums`, `weights` and `model` as they would be with only the first modes."""
        fine = self.information[:, count:] * np.sqrt(taper / self._all_information)[count:]
        graph = PairGraph(np.maximum(self.weights - row_products(fine, fine), 0.1 * self.weights))
        return replace(self, graph=graph, sums=self.sums[:, :count], information=self.information[:, :count].copy())

    @cached_property
    def _shares(self) -> np.ndarray:
        """(epoch, mode): of all the information."""
        return self.information / self._all_information

    @cached_property
    def _own_information(self) -> np.ndarray:
        return self.graph.over_partners(self.information) * self._shares

    @cached_property
    def _all_information(self) -> np.ndarray:
        return self.information.sum(0) + np.float32(1e-30)


def measure_pairs(
    photometer: Photometer,
    site: Site,
    noise: np.ndarray,
    *,
    optimal: bool = True,
    places: Places | None = None,
    emphasis: np.ndarray | None = None,
    with_grams: bool = True,
) -> Pairs:
    """Filter every difference between usable epochs: by P_t u_c / (noise_t U), or else by its own PSF.

    Only covariances need the grams. For an epoch that is the partner of all, they cost the square of their number.
    """
    space, transfers, count = photometer.space, photometer.transfers, len(noise)
    psfs, images, sky = split(site.psfs), split(site.images), split(site.sky)
    usable = _connected(photometer, site.usable)
    passband = photometer.sky_filters[site.sky_filter if optimal else np.zeros(count, int)]  # (epoch, mode)
    psf_power = psfs[:, 0] ** 2 + psfs[:, 1] ** 2
    pixel_weights = (usable / noise).astype(np.float32)
    information = psf_power * passband * pixel_weights[:, None]
    profiles = psfs * passband[:, None]
    if optimal:
        shapings = information * (space.taper / (information.sum(0) + np.float32(1e-30)))
        factors, undoers = 1 / noise, transfers.undoers
    else:
        shapings = np.tile(space.taper, (count, 1))
        factors, undoers = np.ones(count), np.ascontiguousarray(transfers.smoothers[:, 0])
    values, responses = np.zeros((2, count, count))
    blanks = np.zeros((count, count, 0 if places is None else len(places.skies)), np.float32)
    sums, own, variances = np.zeros_like(images), np.zeros_like(images), np.zeros_like(information)
    grams, signed_sum, image_and_psf = {}, np.zeros_like(site.sky), flat(np.stack([images, psfs], 1))
    for epoch in np.flatnonzero(usable).tolist():
        links = transfers.links[epoch]
        keep = usable[links.partners]
        partners = links.partners[keep]
        kernels = transfers.of(epoch, site.x, site.y)
        kernels = kernels if keep.all() else kernels[keep[~links.is_target]]
        filters, sky_factors = epoch_filters(
            epoch, partners, links.is_target[keep], links.smoothing[keep], kernels, transfers.smoothers, undoers,
            profiles, shapings, factors, sky, photometer.sky_modes,
        )  # fmt: skip
        own[epoch] = add_spectra(epoch, partners, filters, images[epoch], noise[epoch], sums, variances)
        if emphasis is not None:
            signed_sum += joined(np.tensordot(emphasis[partners, epoch], filters, 1)).conj() * site.images[epoch]
        filters = flat(filters)
        values[epoch, partners], responses[epoch, partners] = row_products(filters, image_and_psf[epoch]).T
        if with_grams:
            grams[epoch] = partners, row_products(filters, filters)
        if places is not None:
            scales, spectra = places.scales[epoch], np.array([each[epoch] for each in places.images])
            moved, other_sky = moved_copies(spectra, places.stamps, places.phases, scales, places.skies)
            blanks[epoch, partners] = row_products(filters, flat(moved)) + row_products(
                flat(sky_factors), flat(other_sky)
            )
    weights = np.maximum(responses + responses.T, 0) / 2
    inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    return Pairs(
        differences=(values.T - values) * inverse,
        graph=PairGraph(weights),
        sums=joined(sums),
        sum_variances=variances,
        own_filters=joined(own),
        measured_grams=grams if with_grams else None,
        information=information,
        blanks=(blanks.transpose(1, 0, 2) - blanks) * inverse[..., None],
        signed_sum=signed_sum,
        sky_share=site.sky.conj() * (1 / (count * site.psfs[:, 0]) @ site.psfs),
    )


def _connected(photometer: Photometer, usable: np.ndarray) -> np.ndarray:
    """The largest group of usable epochs that pairs join. Another group would have a zero level of its own."""
    if usable.all() and photometer.transfers.is_connected:
        return usable
    labels = components(photometer.series.linked & usable & usable[:, None])
    sizes = np.bincount(labels)
    return (labels == sizes.argmax()) & (sizes.max() > 1)
