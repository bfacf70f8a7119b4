"""An epoch that covers a part of its patch is kept as that part, and reads as before."""

import numpy as np
import pytest

from nn2.engine.store.products import Store
from nn2.model.flags import PixelFlag
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.warp.trim import trimmed

SHAPE, COVERED = (200, 300), Box(170, 0, 290, 90)


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    rng = np.random.default_rng(0)
    pixels, mask = np.zeros(SHAPE, np.float32), np.full(SHAPE, PixelFlag.NO_DATA, np.uint8)
    pixels[COVERED.slices] = rng.normal(size=COVERED.shape)
    mask[COVERED.slices] = int(PixelFlag.BAD) * (rng.random(COVERED.shape) < 0.1)
    whole = Epoch(pixels, np.full(SHAPE, 4, np.float32), mask, 3.0, None)
    store = Store(tmp_path_factory.mktemp("trim"))
    store.save("epoch", "key", trimmed(whole))
    assert store.path("epoch").stat().st_size < 6 * np.prod(COVERED.shape)
    return whole, store.load("epoch", Epoch)


@pytest.mark.parametrize("plane", ["pixels", "mask", "variance"])
def test_every_way_of_reading_gives_the_same(both, plane):
    whole, kept = (getattr(each, plane) for each in both)
    rows, columns = np.random.default_rng(1).integers(-200, 200, (2, 50, 7))
    assert np.array_equal(kept, whole) and np.asarray(kept).dtype == whole.dtype
    for index in ((rows, columns), (40, 200), (150, 20), np.s_[3::7, ::5], np.s_[80:400, :]):
        assert np.array_equal(kept[index], whole[index])
    for box in (Box(180, 10, 200, 30), Box(160, -5, 310, 95), Box(0, 100, 50, 150), Box(-50, -50, -10, -10)):
        assert np.array_equal(box.cut(kept, 9), box.cut(whole, 9))
