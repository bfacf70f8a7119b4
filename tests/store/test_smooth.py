import numpy as np
import pytest

from nn2.engine.store.sparse import SparseMask
from nn2.model.smooth import TOLERANCE, SmoothImage


@pytest.mark.parametrize("shape", [(301, 202), (200, 403), (1, 3)])
def test_steps_and_holes_survive_in_little_space(shape):
    y, x = np.indices(shape, dtype="f4")
    image = 100 + 0.1 * x + 0.05 * y
    image[:, 101:] *= 1.3
    image[50:57, 20:23] = 1e12
    packed = SmoothImage.of(image)
    np.testing.assert_allclose(np.asarray(packed), image, rtol=TOLERANCE)
    assert np.asarray(packed).flags.c_contiguous
    assert packed.samples.nbytes + packed.exceptions.nbytes + packed.values.nbytes <= max(image.nbytes / 10, 4)


def test_a_rough_image_is_kept_exactly():
    image = np.random.default_rng(0).uniform(1, 2, (30, 50)).astype("f4")
    np.testing.assert_array_equal(np.asarray(SmoothImage.of(image)), image)


@pytest.mark.parametrize(
    "index",
    [
        np.s_[48:59, 17:105],
        np.s_[::7, 3::5],
        np.s_[290:400, 0:0],
        np.s_[52, 21],
        np.s_[-249, -181],
        np.s_[np.array([[0], [51], [300]]), np.array([20, 101, 201], np.int32)],
    ],
)
def test_it_is_indexed_like_the_image(index):
    image = np.add.outer(0.05 * np.arange(301), 100 + 0.1 * np.arange(202)).astype("f4")
    image[:, 101:] *= 1.3
    image[50:57, 20:23] = 1e12
    packed = SmoothImage.of(image)
    assert packed.step_px > 1
    np.testing.assert_array_equal(packed[index], np.asarray(packed)[index], strict=True)
    np.testing.assert_allclose(packed[index], image[index], rtol=TOLERANCE)


@pytest.mark.parametrize("share", [0, 0.01, 0.5])
def test_a_mask_comes_back_exactly_and_takes_no_more_space(share):
    rng = np.random.default_rng(0)
    mask = (rng.integers(1, 32, (40, 70)) * (rng.random((40, 70)) < share)).astype(np.uint8)
    packed = SparseMask.of(mask)
    assert isinstance(packed, SparseMask) == (share < 0.1)
    np.testing.assert_array_equal(np.asarray(packed), mask, strict=True)
