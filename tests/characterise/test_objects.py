"""Objects are those that sep finds, and holes are filled as a direct solution would."""

import numpy as np
import pytest
import sep

from nn2.characterise import fill
from nn2.characterise.objects import find_objects
from nn2.model.flags import PixelFlag


def blobs(*sources):
    y, x = np.indices((60, 90))
    return sum(height * np.exp(-((x - u) ** 2 + (y - v) ** 2) / 6) for u, v, height in sources).astype(np.float32)


def test_lone_and_blended_sources_are_those_of_sep():
    image = blobs((20.3, 15.6, 900), (27.5, 17.2, 200), (60.1, 40.8, 30), (0.5, 58.2, 70))
    ours = find_objects(image, 3.0)
    theirs = sep.extract(image, 3.0, minarea=1, filter_kernel=None, deblend_cont=1e-4, clean=False)
    theirs = theirs[np.argsort(-theirs["peak"])]
    assert (ours.column.tolist(), ours.row.tolist()) == (theirs["xpeak"].tolist(), theirs["ypeak"].tolist())
    np.testing.assert_allclose([ours.x, ours.y, ours.minor_sigma], [theirs[n] for n in "xyb"], atol=0.15)


def test_a_flat_or_rough_top_is_one_object():
    flat = np.minimum(blobs((40, 30, 1e6)), 1000)
    rough = flat * np.random.default_rng(0).uniform(0.98, 1, flat.shape).astype(np.float32)
    for image in (flat, rough):
        found = find_objects(image, 3.0)
        np.testing.assert_allclose([found.x, found.y], [[40], [30]], atol=0.1)


def test_an_empty_image_has_none():
    assert not find_objects(np.zeros((5, 7), np.float32), 1.0).x.size


@pytest.mark.parametrize("lacking", [0, 6, 25])
def test_a_hole_is_filled_by_kriging_from_the_neighbours_that_it_has(lacking):
    pixels, mask = blobs((40.4, 30.2, 5000)), np.zeros((60, 90), np.uint8)
    has = np.random.default_rng(lacking).permutation(fill.DX.size) >= lacking
    mask[30 + fill.DY[~has], 40 + fill.DX[~has]] = PixelFlag.SATURATED
    mask[30, 40] = PixelFlag.BAD
    inverses, weights = fill._systems(4.0)
    covariance = np.linalg.inv(inverses[-1])
    own_weights = np.linalg.solve(covariance[np.ix_(has, has)], (covariance @ weights[-1])[has])
    expected = own_weights @ pixels[30 + fill.DY[has], 40 + fill.DX[has]]
    pixels[mask > 0] = 1e9
    fill.fill_defects(pixels, np.ones_like(pixels), mask, 4.0)
    assert pixels[30, 40] == pytest.approx(expected, rel=1e-4)
