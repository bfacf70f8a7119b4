import numpy as np
from scipy import ndimage

from nn2_kernels.bilinear import bilinear


def test_it_is_scipys_spline_of_first_order_with_nan_outside():
    rng = np.random.default_rng(0)
    image = rng.normal(size=(7, 11)).astype(np.float32)
    image[3, 4] = np.nan
    x, y = rng.uniform(-1, 12, (2, 20, 30))
    x[0, :2], y[0, :2] = (0, 10), (0, 6)
    wanted = ndimage.map_coordinates(image, [y, x], order=1, cval=np.nan)
    np.testing.assert_allclose(bilinear(image, x, y), wanted, atol=1e-6)
