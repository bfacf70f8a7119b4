"""The differences tell a wrong gain, and leave a right one."""

import pytest

from synthetic_series import Night, draw_all, star_field, subtract_all

EPOCHS = draw_all(star_field(25), [Night(fwhm, gain=1.0) for fwhm in (3.0, 3.6, 4.2)])


@pytest.mark.parametrize(("stated", "tolerance"), [(1.0, 0), (2.0, 0), (0.01, 0.5), (100.0, 0.5)])
def test_the_gain_is_corrected_only_if_it_is_far_off(stated, tolerance):
    gains = [psf.gain for psf in subtract_all(EPOCHS, gain=stated).psfs]
    assert gains == pytest.approx([1.0 if tolerance else stated] * 3, rel=tolerance)
