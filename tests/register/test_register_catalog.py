import logging

import numpy as np
import pytest

from register_scenes import Scene, make_wcs, run, to_pixels


def pair(scene, header, **geometry):
    return [scene.frame(name, header=header, **geometry) for name in "ab"]


@pytest.mark.parametrize("magnitudes", [True, False])
@pytest.mark.parametrize(
    "header", [make_wcs((600, 800), (150.05, 1.97), degrees=25.0), make_wcs((600, 800), (20.0, 60.0)), None]
)
def test_a_wrong_or_missing_wcs_is_solved(header, magnitudes, tmp_path):
    scene = Scene.make(1, 500, 1600)
    result = run(pair(scene, header, degrees=25.3), catalog=scene.catalog(tmp_path, slice(400), 0.05, magnitudes))
    assert scene.sky_error_arcsec(result, "a") < 0.025


@pytest.mark.parametrize("seed", range(4))
def test_three_rough_stars_give_a_shift(seed, tmp_path):
    scene = Scene.make(seed, 30, 590)
    frames = pair(scene, make_wcs((600, 800), (150.002, 2.001)))
    result = run(frames, catalog=scene.catalog(tmp_path, np.argsort(-scene.flux)[1:4], 0.2))
    assert scene.sky_error_arcsec(result, "a") < 0.4
    east, west = to_pixels(result.grid.wcs, [[150.01, 2.0], [149.99, 2.0]])
    assert east[1] == pytest.approx(west[1], abs=0.01)


@pytest.mark.parametrize(("stars", "claimed"), [(12, 3e-8), (600, 0.0)])
def test_distortion_comes_from_the_header_or_the_stars(stars, claimed, tmp_path):
    scene = Scene.make(2, 600, 900)
    frames = pair(scene, make_wcs((600, 800), (150.004, 2.0), cubic=claimed), cubic=3e-8)
    assert scene.sky_error_arcsec(run(frames, catalog=scene.catalog(tmp_path, slice(stars))), "a") < 0.01


@pytest.mark.parametrize("centre", [(150.0, 2.0), (330.0, -2.0)])
def test_a_catalogue_that_does_not_match_leaves_the_header(centre, tmp_path, caplog):
    frames = pair(Scene.make(3, 200, 900), True)
    with caplog.at_level(logging.WARNING):
        result = run(frames, catalog=Scene.make(4, 300, 1500, centre).catalog(tmp_path))
    assert result.grid.wcs == frames[0].meta.wcs
    assert "do not match" in caplog.text
