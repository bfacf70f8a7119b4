import logging
from dataclasses import replace

import numpy as np
import pytest

from register_scenes import Scene, run, survey_of, with_sources

DITHERS = [(0, 0), (180, 150), (-170, 120), (60, -190)]


def survey(seed, dithers=DITHERS, **options):
    scene = Scene.make(seed, 1500, 4000)
    throughputs = [1 + 0.3 * k for k in range(len(dithers))]
    return scene, [
        chip for k, d in enumerate(dithers) for chip in scene.exposure(k, d, throughput=throughputs[k], **options)
    ]


def worst_misplacement(scene, result, exposure="cam000"):
    return max(scene.misplacement(result, name, exposure + name[-2:]) for name in result.placements)


@pytest.mark.parametrize(("error_arcsec", "magnitudes"), [(30, True), (30, False), (280, True)])
def test_a_mosaic_is_tied_to_the_catalogue(error_arcsec, magnitudes, tmp_path):
    scene, frames = survey(1, error_arcsec=error_arcsec)
    result = run(frames, catalog=scene.catalog(tmp_path, slice(800), 0.03, magnitudes))
    assert not result.refused
    assert max(scene.sky_error_arcsec(result, name) for name in scene.truth) < 0.03
    assert worst_misplacement(scene, result) < 0.03
    assert (result.grid.reference, result.grid.pixel_scale_arcsec) == (None, pytest.approx(0.2, rel=0.02))


@pytest.mark.parametrize("error_arcsec", [30, 280])
def test_with_no_catalogue_the_chips_agree_also_across_their_gaps(error_arcsec):
    scene, frames = survey(2, error_arcsec=error_arcsec)
    result = run(frames)
    assert worst_misplacement(scene, result) < 0.03
    assert scene.misplacement(result, "cam001-0", "cam002-1") < 0.05
    standard = 1 + 0.3 * int(result.standard()[3:6])
    for name, placement in result.placements.items():
        assert placement.scale == pytest.approx(standard / (1 + 0.3 * int(name[3:6])), rel=0.005)


def test_chips_that_never_share_a_star_with_their_neighbours():
    scene, frames = survey(3, [(0, 0), (5, 3), (-4, 6)])
    result = run(frames)
    assert worst_misplacement(scene, result) < 0.03
    scales = [result.placements[f"cam001-{chip}"].scale for chip in range(4)]
    assert np.ptp(scales) < 0.005


def test_a_blank_chip_follows_its_exposure_and_a_missing_one_costs_nothing():
    scene, frames = survey(4)
    frames = [with_sources(f, slice(0)) if f.name == "cam001-2" else f for f in frames if f.name != "cam002-1"]
    result = run(frames)
    blank = result.placements["cam001-2"]
    assert blank.matches == 0
    assert scene.misplacement(result, "cam001-2", "cam000-2") < 0.2
    assert blank.scale == pytest.approx(result.placements["cam001-0"].scale, rel=0.01)


def test_two_cameras_and_a_quarter_turn(tmp_path):
    scene, frames = survey(5, DITHERS[:2])
    frames += scene.exposure(2, (30, 30), degrees=90.0)
    for k in (3, 4):
        frames += scene.exposure(k, (40 * k, 0), camera="two", chips=6, shape=(1000, 500), scale=0.23)
    result = run(frames, catalog=scene.catalog(tmp_path, slice(800)))
    assert max(scene.sky_error_arcsec(result, name) for name in scene.truth) < 0.02


def test_an_exposure_of_another_field_is_refused():
    frames = survey(6, DITHERS[:3])[1] + Scene.make(60, 600, 4000).exposure(9)
    assert sorted(run(frames).refused) == [f"cam009-{chip}" for chip in range(4)]


def test_a_catalogue_too_sparse_for_any_chip_still_places_the_field(tmp_path):
    scene, frames = survey(7, DITHERS[:3])
    result = run(frames, catalog=scene.catalog(tmp_path, np.argsort(-scene.flux)[:24]))
    # Six stars on the chips remove the pointing error of 30 arcsec, but not the shear that the chips' offsets
    # (8 px on each axis) leave in the field.
    assert max(scene.sky_error_arcsec(result, name) for name in scene.truth) < np.hypot(8, 8) * 0.2


def test_a_reference_chip_sets_the_axes_and_the_flux_scale(caplog):
    with caplog.at_level(logging.WARNING):
        result = run(survey(8, DITHERS[:2], error_arcsec=1)[1], reference="cam001-3")
    placement = result.placements["cam001-3"]
    assert placement.scale == 1
    assert np.allclose(placement.to_grid(600, 1000), (600, 1000), atol=30)
    assert "only roughly" in caplog.text


def test_mosaics_and_single_frames_share_fields_by_their_stars():
    here, there = Scene.make(9, 1500, 4000, (359.99, 5.0)), Scene.make(10, 1500, 4000, (0.25, 5.0))
    first = here.exposure(0) + here.exposure(1, (-400, 200))[:1] + [here.frame("x")]
    second = there.exposure(2) + there.exposure(3) + [there.frame("y"), there.frame("z", header=None)]
    second[0] = replace(second[0], meta=replace(second[0].meta, wcs=None))
    result = survey_of((first + second)[::-1])
    assert not result.refused
    assert [list(field.placements) for field in result.fields] == [[f.name for f in g] for g in (second, first)]
    assert there.misplacement(result.fields[0], "z", "cam003-0") < 0.1
