"""The differences tell a wrong gain, and leave a right one."""

import pytest

from synthetic_series import Night, draw_all, star_field, subtract_all

EPOCHS = draw_all(star_field(25), [Night(fwhm, gain=1.0) for fwhm in (3.0, 3.6, 4.2)])


@pytest.mark.parametrize(("stated", "least", "most"), [(1, 1, 1), (2, 2, 2), (0.01, 0.5, 1.1), (100, 0.9, 4)])
def test_the_gain_is_corrected_only_if_it_is_far_off_and_no_further_than_is_sure(stated, least, most):
    assert all(least <= psf.gain <= most for psf in subtract_all(EPOCHS, gain=stated).psfs)
