"""Frames of several pointings fall into fields, and the fields into tiles that stay put."""

import numpy as np
import pytest

from register_scenes import OneField, Scene, pointing, run, survey_of, to_sky

SHAPE = 500, 500


def members(survey):
    return sorted("".join(sorted({name[0] for name in field.placements})) for field in survey.fields)


@pytest.mark.parametrize("header", [True, None])
@pytest.mark.parametrize("centre", [(150.0, 2.0), (0.0, 19.0), (40.0, 89.99)])
def test_overlapping_pointings_are_one_field_and_other_sky_another(header, centre):
    here, there = Scene.make(1, 900, 1600, centre), Scene.make(2, 200, 700, (70.0, -1.5))
    frames = pointing(here, "a", (-200, 0), header=header) + pointing(here, "b", (190, 0), header=header)
    frames += pointing(here, "c", (190, 390), header=header) + pointing(there, "d", (0, 0), header=header)
    survey = survey_of(frames)
    assert not survey.refused and members(survey) == ["abc", "d"]
    joined = OneField(survey.fields[0], {})
    assert here.misplacement(joined, "a0", "b1") < 0.1 and here.misplacement(joined, "b0", "c1") < 0.1
    assert (joined.grid.wcs is None) == (header is None)


def test_a_frame_whose_stars_belie_its_wcs_is_refused():
    here, there = Scene.make(1, 500, 1200), Scene.make(2, 200, 700, (70.0, -1.5))
    frames = pointing(here, "a", (-200, 0)) + pointing(here, "b", (190, 0))
    liars = pointing(there, "x", (0, 0), count=2, header=frames[0].meta.wcs)
    survey = survey_of(frames + liars)
    assert members(survey) == ["ab"]
    assert sorted(survey.refused) == ["x0", "x1"] and "another field" in survey.refused["x0"]


def test_new_sky_adds_tiles_and_moves_none():
    scene = Scene.make(3, 2500, 2800)
    first = pointing(scene, "a", (-200, 0)) + pointing(scene, "b", (190, 0))
    before = run(first)
    later = pointing(scene, "c", (-590, 0)) + pointing(scene, "d", (-980, 0))
    after = run(first + later, previous=before)
    assert (after.grid.key, after.grid.wcs) == (before.grid.key, before.grid.wcs)
    assert after.field.tiling == before.field.tiling
    assert {patch.name for patch in before.grid.patches} < {patch.name for patch in after.grid.patches}
    far_corner = np.column_stack(after.placements["d0"].to_grid(np.array([60.0, 440]), np.array([60.0, 440])))
    assert after.grid.covers(far_corner).all() and not before.grid.covers(far_corner).any()
    cores = [patch.core for patch in after.grid.patches]
    assert all(min(one.overlap(other).shape) <= 0 for n, one in enumerate(cores) for other in cores[:n])


def test_a_pointing_between_two_fields_joins_them():
    scene = Scene.make(4, 1200, 1900)
    apart = pointing(scene, "a", (-380, 0)) + pointing(scene, "b", (380, 0))
    before = survey_of(apart)
    assert members(before) == ["a", "b"]
    after = survey_of(apart + pointing(scene, "c", (0, 0)), previous=before.fields)
    assert members(after) == ["abc"] and after.fields[0].grid.key == before.fields[0].grid.key
    joined = OneField(after.fields[0], {})
    assert scene.misplacement(joined, "b0", "c0") < 0.1


def test_a_sliver_without_stars_in_common_is_tied_through_the_catalogue(tmp_path):
    scene = Scene.make(5, 600, 1400)
    frames = pointing(scene, "a", (-200, -200)) + pointing(scene, "b", (270, 270))
    joined = run(frames, catalog=scene.catalog(tmp_path))
    assert len(joined.placements) == 6
    assert max(scene.sky_error_arcsec(joined, frame.name) for frame in frames) < 0.02
    scales = [placement.scale for placement in joined.placements.values()]
    assert scales == pytest.approx(np.ones(6), abs=0.02)


@pytest.mark.parametrize("has_catalog", [False, True])
def test_a_field_of_fifteen_degrees(has_catalog, tmp_path):
    """A strip of ten pointings of 1.7 degrees. Towards its ends, a tangent plane stretches them by 2%."""
    pixel_arcsec = 12
    zoom = pixel_arcsec / 0.2
    scene = Scene.make(6, 9000, 4600 * zoom, (359.0, 30.0))
    frames = []
    for n, name in enumerate("abcdefghij"):
        aim = tuple(to_sky(scene.wcs((1, 1)), ((n - 4.5) * 400 * zoom, 0))[0])
        frames += [
            scene.frame(f"{name}{k}", SHAPE, centre=aim, shift=(9 * k, -7 * k), scale=pixel_arcsec) for k in (0, 1)
        ]
    joined = run(frames, catalog=scene.catalog(tmp_path) if has_catalog else None)
    assert len(joined.placements) == 20 and not joined.refused
    for first, second in ("ab", "ef", "ij"):
        assert scene.misplacement(joined, f"{first}0", f"{second}1") < 0.1
    # The scene measures that error for its own pixels of 0.2 arcseconds.
    assert max(scene.sky_error_arcsec(joined, frame.name) for frame in frames) / 0.2 < 0.5
