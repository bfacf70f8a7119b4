from dataclasses import asdict, replace

import numpy as np
import pytest

from register_scenes import Scene, run


def assert_same(first, second):
    np.testing.assert_equal(asdict(first), asdict(second))


def series(scene, count):
    return [scene.frame(f"f{k}", shift=(12 * k, -7 * k), throughput=1 + 0.1 * k) for k in range(count)]


def mosaic(scene, count):
    return [chip for k in range(count) for chip in scene.exposure(k, (90 * k, -70 * k), throughput=1 + 0.1 * k)]


@pytest.mark.parametrize("draw", [series, mosaic])
def test_the_order_of_the_frames_does_not_matter(draw):
    frames = draw(Scene.make(1, 2000, 3500), 3)
    assert_same(run(frames), run(frames[::-1]))


def test_new_frames_leave_the_old_ones_and_the_grid_as_they_are():
    scene = Scene.make(2, 300, 1100)
    frames = series(scene, 3)
    before = run(frames, reference="f0")
    new = [
        scene.frame("deep", throughput=4.0, degrees=100.0, header=None, varying=0.5),
        *(scene.frame(f"R{k}", throughput=k, meta={"band": "R"}) for k in (1, 2)),
        Scene.make(3, 300, 1100).frame("stranger"),
    ]
    after = run(new + frames, previous=before)
    assert (after.grid.key, after.grid.wcs, after.field.tiling) == (
        before.grid.key,
        before.grid.wcs,
        before.field.tiling,
    )
    (old,), (grown,) = before.grid.patches, after.grid.patches
    assert grown.name == old.name and grown.box.overlap(old.box) == old.box
    for name, placement in before.placements.items():
        assert_same(after.placements[name], placement)
    assert list(after.refused) == ["stranger"]
    assert scene.misplacement(after, "deep") < 0.01
    assert after.placements["deep"].scale == pytest.approx(0.25, rel=0.01)
    assert (after.standard("R"), after.placements["R1"].scale) == ("R2", pytest.approx(2, rel=0.01))
    later = run([*new, *frames, scene.frame("R4", throughput=4, meta={"band": "R"})], previous=after)
    assert later.placements["R4"].scale == pytest.approx(0.5, rel=0.01)


def test_a_new_exposure_of_a_mosaic():
    scene = Scene.make(4, 2500, 3500)
    frames = mosaic(scene, 4)
    before = run(frames[:12])
    frames[-1] = replace(frames[-1], sources=Scene.make(5, 0, 10).frame("blank").sources)
    after = run(frames, previous=before)
    assert (after.grid.key, after.grid.wcs, after.field.tiling) == (
        before.grid.key,
        before.grid.wcs,
        before.field.tiling,
    )
    assert_same(after.placements["cam000-1"], before.placements["cam000-1"])
    assert max(scene.misplacement(after, f"cam003-{chip}", f"cam002-{chip}") for chip in range(3)) < 0.03
    assert scene.misplacement(after, "cam003-3", "cam002-3") < 0.3
    for chip in range(4):
        ratio = after.placements[f"cam000-{chip}"].scale / after.placements[f"cam003-{chip}"].scale
        assert ratio == pytest.approx(1.3, rel=0.01)


def test_new_source_lists_move_nothing_and_a_changed_setting_starts_afresh():
    scene = Scene.make(6, 200, 1000)
    frames = series(scene, 3)
    before = run(frames, reference="f0")
    assert_same(run(frames, reference="f0", previous=before), before)
    assert_same(run(series(scene, 3), previous=before), before)
    assert run(frames, reference="f1", previous=before).grid.reference == "f1"
    assert len(run(frames, patch_px=450, previous=before).grid.patches) == 4
    elsewhere = Scene.make(7, 200, 1000)
    assert list(run([elsewhere.frame(name) for name in "ab"], previous=before).placements) == ["a", "b"]
