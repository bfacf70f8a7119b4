"""The filters that measure a point source in every difference, in Fourier space.

A spectrum is a float32 array (2, mode) of real and imaginary parts. Its first mode is k = 0.
"""

import numpy as np

from nn2_kernels.jit import vector_kernel, vector_part


@vector_part
def pair_filter(
    profile: np.ndarray,
    shaping: np.ndarray,
    undo: np.ndarray,
    sky: np.ndarray,
    transfer: np.ndarray,
    factor: float,
    out: np.ndarray,
    sky_factor: np.ndarray,
) -> None:
    """The filter of one difference, carried back to one of its two images.

    On the difference it is factor × profile × shaping × undo, less as much of ``sky`` as makes its sum zero.
    The image reaches the difference through ``transfer``, so the filter reaches the image through its conjugate.
    ``sky_factor`` receives what ``sky`` was multiplied by, so that another sky can be put in its place.
    """
    scale = np.float32(factor)
    level = scale * profile[0, 0] * shaping[0] * undo[0] / sky[0, 0]
    for m in range(out.shape[1]):
        gain = scale * shaping[m] * undo[m]
        real = gain * profile[0, m] - level * sky[0, m]
        imaginary = gain * profile[1, m] - level * sky[1, m]
        out[0, m] = real * transfer[0, m] + imaginary * transfer[1, m]
        out[1, m] = imaginary * transfer[0, m] - real * transfer[1, m]
    for m in range(sky_factor.shape[1]):
        sky_factor[0, m] = level * transfer[0, m]
        sky_factor[1, m] = -level * transfer[1, m]


def epoch_filters(
    epoch: int,
    partners: np.ndarray,
    is_target: np.ndarray,
    smoothing: np.ndarray,
    kernels: np.ndarray,
    smoothers: np.ndarray,
    undoers: np.ndarray,
    psfs: np.ndarray,
    shapings: np.ndarray,
    weights: np.ndarray,
    sky: np.ndarray,
    sky_modes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """What each of an epoch's differences does to that epoch's image: one spectrum for each partner.

    The signs make the epoch count as positive in all of them. ``kernels`` holds, in order, those of the pairs in
    which the epoch is convolved; ``smoothing`` indexes each pair's pre-convolution in ``smoothers`` and the
    factor that makes up for it in ``undoers``. Also returns each filter's factor on the first ``sky_modes``.
    """
    filters = np.empty((len(partners), 2, psfs.shape[2]), np.float32)
    sky_factors = np.empty((len(partners), 2, sky_modes), np.float32)
    _epoch_filters(
        epoch,
        partners,
        is_target,
        smoothing,
        kernels,
        smoothers,
        undoers,
        psfs,
        shapings,
        weights,
        sky,
        filters,
        sky_factors,
    )
    return filters, sky_factors


@vector_kernel
def _epoch_filters(
    epoch: int,
    partners: np.ndarray,
    is_target: np.ndarray,
    smoothing: np.ndarray,
    kernels: np.ndarray,
    smoothers: np.ndarray,
    undoers: np.ndarray,
    psfs: np.ndarray,
    shapings: np.ndarray,
    weights: np.ndarray,
    sky: np.ndarray,
    filters: np.ndarray,
    sky_factors: np.ndarray,
) -> None:
    used = 0
    for n in range(len(partners)):
        target, convolved = (epoch, partners[n]) if is_target[n] else (partners[n], epoch)
        if is_target[n]:
            transfer = smoothers[smoothing[n]]
        else:
            transfer = kernels[used]
            used += 1
        undo = undoers[smoothing[n]]
        pair_filter(psfs[target], shapings[convolved], undo, sky, transfer, weights[target], filters[n], sky_factors[n])


def add_spectra(
    epoch: int,
    partners: np.ndarray,
    filters: np.ndarray,
    image: np.ndarray,
    noise: float,
    sums: np.ndarray,
    variances: np.ndarray,
) -> np.ndarray:
    """Add an epoch's image, filtered, to its own sum of differences and take it from its partners'.

    ``variances`` gains the noise of each mode of those sums. Returns the sum of the filters.
    """
    own = np.zeros(image.shape, np.float32)
    _add_spectra(epoch, partners, filters, image, noise, sums, variances, own)
    return own


@vector_kernel
def _add_spectra(
    epoch: int,
    partners: np.ndarray,
    filters: np.ndarray,
    image: np.ndarray,
    noise: float,
    sums: np.ndarray,
    variances: np.ndarray,
    own: np.ndarray,
) -> None:
    level = np.float32(noise)
    for n in range(len(partners)):
        applied, total, variance = filters[n], sums[partners[n]], variances[partners[n]]
        for m in range(image.shape[1]):
            real, imaginary = applied[0, m], applied[1, m]
            own[0, m] += real
            own[1, m] += imaginary
            total[0, m] -= real * image[0, m] + imaginary * image[1, m]
            total[1, m] -= real * image[1, m] - imaginary * image[0, m]
            variance[m] += level * (real * real + imaginary * imaginary)
    total, variance = sums[epoch], variances[epoch]
    for m in range(image.shape[1]):
        real, imaginary = own[0, m], own[1, m]
        total[0, m] += real * image[0, m] + imaginary * image[1, m]
        total[1, m] += real * image[1, m] - imaginary * image[0, m]
        variance[m] += level * (real * real + imaginary * imaginary)


def moved_copies(
    images: np.ndarray, stamps: np.ndarray, phases: np.ndarray, scales: np.ndarray, skies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each place: scale × phase × its stamp's spectrum, and the first modes of that × conj(its sky)."""
    moved, under_sky = np.empty(phases.shape, np.float32), np.empty(skies.shape, np.float32)
    _moved_copies(images, stamps, phases, scales, skies, moved, under_sky)
    return moved, under_sky


@vector_kernel
def _moved_copies(
    images: np.ndarray,
    stamps: np.ndarray,
    phases: np.ndarray,
    scales: np.ndarray,
    skies: np.ndarray,
    moved: np.ndarray,
    under_sky: np.ndarray,
) -> None:
    for p in range(len(stamps)):
        image, phase, out, sky = images[stamps[p]], phases[p], moved[p], skies[p]
        for m in range(out.shape[1]):
            out[0, m] = scales[p] * (image[0, m] * phase[0, m] - image[1, m] * phase[1, m])
            out[1, m] = scales[p] * (image[0, m] * phase[1, m] + image[1, m] * phase[0, m])
        for m in range(sky.shape[1]):
            under_sky[p, 0, m] = out[0, m] * sky[0, m] + out[1, m] * sky[1, m]
            under_sky[p, 1, m] = out[1, m] * sky[0, m] - out[0, m] * sky[1, m]


@vector_kernel
def add_shared_noise(
    covariance: np.ndarray, epoch: int, partners: np.ndarray, gram: np.ndarray, factors: np.ndarray, noise: float
) -> None:
    """Add what one epoch's noise does to the (epoch, epoch) covariance of the sums of differences.

    ``gram`` is (partner, partner), of its filters. ``factors`` is (epoch,), and scales the pair with each.
    """
    for i in range(len(partners)):
        with_own = 0.0
        for j in range(len(partners)):
            shared = noise * gram[i, j] * factors[partners[i]] * factors[partners[j]]
            covariance[partners[i], partners[j]] += shared
            with_own += shared
        covariance[epoch, partners[i]] -= with_own
        covariance[partners[i], epoch] -= with_own
        covariance[epoch, epoch] += with_own
