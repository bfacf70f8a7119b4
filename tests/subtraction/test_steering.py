"""Which sources a kernel can take up, and so must not help to fix it."""

import numpy as np
import pytest

from nn2.subtraction.basis import choose_basis
from nn2.subtraction.pair_sums import imitated_shares

FWHM_PX, STAMP = 4.0, np.array([60, 60])


def share(offset_px, *other_stars):
    y, x = np.mgrid[:200, :200]
    stars = [(60, 1000.0), *other_stars]
    image = sum(peak * np.exp(-((x - at) ** 2 + (y - 60) ** 2) / (2 * (FWHM_PX / 2.355) ** 2)) for at, peak in stars)
    basis = choose_basis([FWHM_PX, 5.0], image.shape)
    return imitated_shares(image.astype(np.float32), STAMP, STAMP + np.array([[offset_px, 0.0]]), basis, FWHM_PX)[0]


def test_a_kernel_imitates_a_variable_on_its_star_and_not_one_at_the_rim():
    assert share(0) == pytest.approx(1, abs=0.02)
    assert share(0) > share(8) > share(17) and share(17) < 0.1


def test_of_two_equal_stars_on_a_stamp_it_imitates_over_half_of_each():
    """A change of scale gives one half, and the wide Gaussians move some light from one star to the other."""
    assert share(12) < 0.5 < share(12, (72, 1000.0)) < 0.8
