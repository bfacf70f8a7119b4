"""Where faint stars cannot fix a kernel, the PSF models do. And a stamp counts as steering whenever it could."""

import numpy as np
import pytest

from nn2.model.flags import PixelFlag, PointFlag
from nn2.psf.coadd import make_coadd
from nn2.psf.fit import fit_psf
from nn2.subtraction.normal_equations import leverage_if_used
from nn2.subtraction.setup import set_up_kernels
from synthetic_series import SHAPE, Night, curve_at, draw_all, photometer_of, star_field, subtract_all

HERE = 150.3, 140.8


def faint_stars(seed):
    return [(x, y, 1500) for x, y, _ in star_field(14, seed=seed, avoid=[HERE])]


def test_the_noise_of_the_convolved_image_does_not_blunt_the_kernel():
    """Between equal images it is a delta function. Fitted to the stars alone, it loses what is finer than they are."""
    series = subtract_all(draw_all(faint_stars(0), [Night(2.6), Night(2.75)]))
    (((convolved, target), kernel),) = series.kernels.items()
    assert (convolved, target) == (0, 1)
    transfer = np.abs(np.fft.rfft(kernel.image(series.basis, *HERE, SHAPE).sum(axis=0), 16))
    assert transfer[0] == pytest.approx(1, abs=0.06)
    assert transfer[5] == pytest.approx(0.9, abs=0.15)  # at 2 radians a pixel


@pytest.mark.parametrize("seed", [1, 2])
def test_a_supernova_that_outshines_the_stars_keeps_its_shape_in_the_sharpest_epoch(seed):
    flux = 2e4 * np.array([0, 1, 0.8, 0.5])
    nights = [Night(fwhm, extra=[(*HERE, own)]) for fwhm, own in zip((2.9, 2.6, 3.4, 3.1), flux, strict=True)]
    curve = curve_at(photometer_of(subtract_all(draw_all(faint_stars(seed), nights, seed))), *HERE)
    assert not np.any(curve.point_flags & PointFlag.BAD_SHAPE)
    assert curve.flux[1] - curve.flux[0] == pytest.approx(flux[1], rel=0.04)


def test_a_stamp_that_the_template_does_not_show_still_has_its_leverage():
    epochs = draw_all([(*HERE, 4e5), *star_field(12, avoid=[HERE])], [Night(fwhm) for fwhm in (2.8, 3.6, 3.9, 3.7)])
    coadd = make_coadd(epochs)
    psfs = [fit_psf(epoch, coadd.stars) for epoch in epochs]
    epochs[0].mask[141, 150] = PixelFlag.COSMIC_RAY
    setup = set_up_kernels(coadd, epochs, psfs)
    assert setup.is_steered_by(np.array([HERE]), np.array([10.0]), coadd, coadd.fwhm_px).tolist() == [True]


def test_a_clipped_stamp_has_the_leverage_that_it_would_have_in_the_fit():
    precision = np.array([0.0, 1, 1, 1])
    assert leverage_if_used(np.ones((4, 1)), precision, np.ones(4)) == pytest.approx([1 / 4, 1 / 3, 1 / 3, 1 / 3])
