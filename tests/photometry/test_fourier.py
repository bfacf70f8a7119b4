import numpy as np
import pytest

from nn2.photometry.fourier import StampSpace


@pytest.mark.parametrize(("size", "fwhm_px"), [(24, 1.5), (48, 3.0), (96, 9.0)])
def test_transforms_keep_sums_over_pixels(size, fwhm_px):
    space = StampSpace(size, fwhm_px)
    spectra = space.spectra(np.random.default_rng(0).normal(size=(11, size, size)))
    stamps = space.stamps(spectra)
    np.testing.assert_allclose(space.spectra(stamps), spectra, atol=1e-5)
    np.testing.assert_allclose((spectra[0].conj() @ spectra[1]).real, np.sum(stamps[0] * stamps[1]), atol=1e-3)

    wanted = np.zeros((size, size), bool)
    wanted[size // 2 - 3, size // 2 + 5] = wanted[size // 2 + 1, size // 2] = True
    expected = [(spectra @ space.phase(dx, dy)).real for dx, dy in ((5, -3), (0, 1))]
    np.testing.assert_allclose(space.sums_at(spectra, wanted).T, expected, atol=1e-3)
