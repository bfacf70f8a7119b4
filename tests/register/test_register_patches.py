import re

import numpy as np
import pytest

from nn2.model.grid import Box
from nn2.register.mapping import Mapping
from nn2.register.placement import Placement
from nn2.register.tiles import choose_tiling, cut_patches
from register_scenes import Scene


def at(x, y, shape=(600, 800)):
    return Placement(Mapping(shape, offset=np.array([x, y], float)))


def tiling_of(exposures, patch_px=None, mosaic=False):
    return choose_tiling(exposures, [Scene.make(1, 300, 800).frame("a")], patch_px, mosaic)


def patches_of(exposures, patch_px, mosaic):
    tiling = tiling_of(exposures, patch_px, mosaic)
    return () if tiling is None else cut_patches(tiling, exposures)


def test_a_patch_holds_what_two_exposures_cover():
    (patch,) = patches_of([[at(0, 0)], [at(-100, -50)], [at(-60, -80)]], None, mosaic=False)
    assert patch.box == patch.core == Box(-60, -50, 740, 550)


def test_slivers_and_chips_of_one_exposure_do_not_count():
    assert patches_of([[at(0, 0)], [at(790, 0)]], None, mosaic=False) == ()
    assert patches_of([[at(0, 0), at(10, 0)], [at(5000, 0)]], None, mosaic=True) == ()


def test_a_whole_chip_is_one_patch_and_a_larger_frame_is_not():
    for shape, count in (((4400, 2300), 1), ((4500, 4700), 4)):
        patches = patches_of([[at(0, 0, shape)], [at(0, 0, shape)]], None, mosaic=False)
        assert len(patches) == count
        assert sum(np.prod(patch.core.shape) for patch in patches) == np.prod(shape)


@pytest.mark.parametrize(("patch_px", "side"), [(None, 1400), (500, 500)])
def test_cores_tile_a_mosaic_and_boxes_overlap(patch_px, side):
    exposures = [[at(2100 * chip + d, d, (4096, 2048)) for chip in range(2)] for d in (-150, 0, 170)]
    patches = patches_of(exposures, patch_px, mosaic=True)
    x, y = np.random.default_rng(1).uniform(-200, 4400, (2, 20000))
    covered = sum(sum(chip.bounds.grown(-1).contains(x, y) for chip in chips) for chips in exposures) >= 2
    owners = sum(patch.core.contains(x, y) for patch in patches)
    assert owners.max() == 1
    assert owners[covered].mean() > 0.999
    assert len({patch.name for patch in patches}) == len(patches)
    for patch in patches:
        assert re.fullmatch(r"\w+", patch.name)
        assert max(patch.core.shape) <= side
        assert patch.box.contains(x, y)[covered & patch.core.grown(64).contains(x, y)].all()


def test_a_distorted_placement_inverts_and_never_folds_back():
    placement = Placement(Mapping.sampled((600, 800), lambda xy: 1.1 * xy[:, ::-1] - 3e-8 * (xy - 300) ** 3))
    x, y = np.meshgrid(np.linspace(-9000, 9000, 61), np.linspace(-7000, 7000, 41))
    assert np.allclose(placement.to_frame(*placement.to_grid(x, y)), (x, y), atol=1e-5, rtol=0)
    assert placement.relative_area(399.5, 299.5) == pytest.approx(1)
