import logging
from dataclasses import replace

import numpy as np
import pytest

from nn2.errors import NN2Error, UsageError
from nn2.model.grid import Box
from register_scenes import Scene, make_wcs, run, with_sources


def dithered(scene, count, **options):
    return [
        scene.frame(f"f{k:02d}", shift=scene.rng.uniform(-30, 30, 2), degrees=scene.rng.normal(0, 0.2), **options)
        for k in range(count)
    ]


def test_dithers_are_placed_as_well_as_the_centroids_allow():
    scene = Scene.make(1, 300, 1000)
    result = run(dithered(scene, 6))
    assert not result.refused
    assert max(scene.misplacement(result, name) for name in result.placements) < 0.008
    assert all(placement.mapping.order == 1 for placement in result.placements.values())
    assert result.grid.pixel_scale_arcsec == pytest.approx(0.2, rel=1e-4)


def test_the_chosen_reference_is_the_exact_identity_and_gives_its_wcs():
    frames = dithered(Scene.make(2, 200, 1000), 3)
    result = run(frames, reference="f01")
    placement, x = result.placements["f01"], np.array([-50.25, 0.0, 733.1])
    assert np.array_equal(placement.to_grid(x, x / 2), (x, x / 2))
    assert np.array_equal(placement.to_frame(x, x / 2), (x, x / 2))
    assert (placement.scale, placement.bounds) == (1.0, Box(0, 0, 800, 600))
    assert (result.grid.reference, result.grid.wcs, result.standard()) == ("f01", frames[1].meta.wcs, "f01")


@pytest.mark.parametrize("header", ["right", "none", "arcminutes", "degrees"])
@pytest.mark.parametrize(
    "geometry",
    [{"degrees": 137.0}, {"mirror": True, "degrees": 12.0}, {"scale": 0.45, "shape": (500, 380)}, {"scale": 0.11}],
)
def test_any_geometry_with_any_header(header, geometry):
    scene = Scene.make(3, 400, 1300)
    claims = {
        "right": True,
        "none": None,
        "arcminutes": make_wcs((600, 800), (150.03, 2.02)),
        "degrees": make_wcs((600, 800), (310.0, -40.0)),
    }
    frames = [scene.frame("a"), scene.frame("b", header=claims[header], shift=(40, -25), **geometry)]
    assert scene.misplacement(run(frames, reference="a"), "b") < 0.04


@pytest.mark.parametrize("centre", [(0.0, 10.0), (40.0, 90.0), (200.0, -89.99)])
def test_ra_zero_and_the_poles(centre, tmp_path):
    scene = Scene.make(4, 200, 1000, centre)
    result = run(dithered(scene, 3), catalog=scene.catalog(tmp_path))
    assert max(scene.sky_error_arcsec(result, name) for name in scene.truth) < 0.01


@pytest.mark.parametrize("seed", range(8))
def test_five_stars_are_enough_with_no_header(seed):
    scene = Scene.make(seed, 5, 400)
    frames = [scene.frame("a", header=None), scene.frame("b", header=None, degrees=70, shift=(9, 4))]
    result = run(frames, reference="a")
    assert scene.misplacement(result, "b") < 0.15
    assert result.grid.wcs is None


def test_a_crowded_field_and_a_shallow_frame():
    scene = Scene.make(5, 4000, 800)
    frames = [
        scene.frame("deep", (512, 480), header=None),
        scene.frame("turned", (512, 480), header=None, shift=(130, -90), degrees=33),
        with_sources(scene.frame("shallow", (512, 480), header=None, shift=(50, 20), throughput=0.01), slice(8)),
    ]
    result = run(frames, reference="deep")
    assert scene.misplacement(result, "turned") < 0.01
    assert scene.misplacement(result, "shallow") < 0.05
    assert result.placements["shallow"].scale == pytest.approx(100, rel=0.02)


def test_a_chain_reaches_frames_that_miss_the_reference():
    scene = Scene.make(6, 2500, 4000)
    frames = [scene.frame(f"f{k}", header=None, shift=(550 * k - 800, 20 * k), degrees=3.0 * k) for k in range(4)]
    result = run(frames, reference="f3")
    assert max(scene.misplacement(result, f"f{k}", f"f{k + 1}") for k in range(3)) < 0.03
    assert result.grid.patches[0].box.x0 < -1000


def test_distortion_is_fitted_when_there_are_stars_for_it():
    scene = Scene.make(7, 1200, 1200)
    frames = [scene.frame("a", header=None), scene.frame("b", header=None, cubic=6e-8)]
    result = run(frames, reference="a")
    assert result.placements["b"].mapping.order == 3
    assert scene.misplacement(result, "b") < 0.02


@pytest.mark.parametrize(("true", "claimed"), [(2e-8, 2e-8), (0.0, 2e-8)])
def test_header_distortion_is_used_only_if_the_stars_confirm_it(true, claimed):
    scene = Scene.make(8, 400, 1000)
    second = scene.frame("b", cubic=true, header=make_wcs((600, 800), (150.01, 2.0), cubic=claimed))
    result = run([scene.frame("a"), with_sources(second, slice(10))], reference="a")
    assert scene.misplacement(result, "b") < 0.03


def test_proper_motions_and_saturation_do_not_pull_the_fit():
    scene = Scene.make(9, 150, 900)
    first, second = dithered(scene, 2)
    rank = np.arange(len(second.sources.x))
    second = with_sources(
        second, x=second.sources.x + np.where((rank < 3) | (rank % 5 == 0), 0.8, 0), saturated=rank < 2
    )
    assert scene.misplacement(run([first, second], reference="f00"), "f01") < 0.02


@pytest.mark.parametrize("stars", [12, 40, 300, 2500])
def test_another_field_under_this_header_is_refused(stars):
    ours = dithered(Scene.make(10, stars, 900), 3)
    strangers = [Scene.make(100 + k, stars, 900).frame(f"other{k}") for k in range(3)]
    result = run(ours + strangers)
    assert sorted(result.refused) == ["other0", "other1", "other2"]
    assert all("another field" in reason for reason in result.refused.values())


def test_detector_defects_do_not_join_two_fields():
    frames = [Scene.make(seed, 200, 900).frame(f"f{seed}") for seed in (1, 2)]
    x, y = frames[1].sources.x.copy(), frames[1].sources.y.copy()
    x[25:40], y[25:40] = frames[0].sources.x[25:40], frames[0].sources.y[25:40]
    result = run([frames[0], with_sources(frames[1], x=x, y=y)])
    assert len(result.refused) == 1
    assert result.grid.patches == ()


def test_the_largest_group_wins_over_the_best_frame():
    frames = [*dithered(Scene.make(11, 100, 900), 3), *(Scene.make(12, 900, 900).frame(name) for name in "ab")]
    assert sorted(run(frames).refused) == ["a", "b"]


def test_the_default_reference_has_a_credible_wcs(caplog):
    scene = Scene.make(13, 300, 1000)
    liar = scene.frame("liar", throughput=5.0, header=make_wcs((600, 800), (150.05, 2.0)))
    frames = [liar, scene.frame("bare", throughput=5.0, header=None), *dithered(scene, 3)]
    assert run(frames).grid.reference.startswith("f")
    assert scene.sky_error_arcsec(run(frames, reference="bare"), "bare") < 0.01
    with caplog.at_level(logging.WARNING):
        run(frames, reference="liar")
    assert "liar: its WCS is 180 arcsec from" in caplog.text


def test_scales_survive_half_the_stars_varying_and_bands_are_apart():
    scene = Scene.make(14, 200, 900)
    throughputs = {"I0": 1.0, "I1": 0.3, "I2": 2.0, "R0": 0.5, "R1": 0.7}
    frames = [scene.frame(n, throughput=t, varying=0.5, meta={"band": n[0]}) for n, t in throughputs.items()]
    result = run(frames, reference="I1")
    for name, throughput in throughputs.items():
        standard = result.standard(name[0])
        assert result.placements[name].scale == pytest.approx(throughputs[standard] / throughput, rel=0.01)


def test_flat_fielded_fluxes_are_corrected_for_pixel_area():
    scene = Scene.make(15, 1500, 1200)
    bent = scene.frame("b", cubic=8e-8, meta={"surface_brightness": True})
    radius2 = (bent.sources.x - 399.5) ** 2 + (bent.sources.y - 299.5) ** 2
    bent = with_sources(bent, flux=bent.sources.flux / ((1 + 8e-8 * radius2) * (1 + 24e-8 * radius2)))
    assert run([scene.frame("a"), bent], reference="a").placements["b"].scale == pytest.approx(1, abs=0.003)


def test_a_frame_with_no_usable_flux_takes_its_scale_from_the_headers():
    scene = Scene.make(16, 100, 900)
    first, second = (scene.frame(name, meta={"exptime_s": time}) for name, time in (("a", 30.0), ("b", 120.0)))
    second = with_sources(second, flux=np.full(len(second.sources.x), np.nan))
    assert run([first, second], reference="a").placements["b"].scale == pytest.approx(0.25)


def test_bad_input():
    frames = dithered(Scene.make(17, 100, 900), 3)
    with pytest.raises(NN2Error, match="no frame"):
        run([])
    with pytest.raises(UsageError, match="nope"):
        run(frames, reference="nope")
    empty, two = replace(with_sources(frames[0], slice(0)), name="empty"), with_sources(frames[2], slice(2))
    assert run([*frames[:2], two, empty]).refused == {
        "empty": "no stars: none of its 0 sources reaches 8 sigma. Cloud, or a closed dome?",
        "f02": "too few stars: it has 2 sources, and a match needs 3",
    }
    for alone in (frames[0], empty):
        assert run([alone]).grid.patches == ()


def test_identical_lists_and_stars_on_a_line():
    frame = Scene.make(18, 60, 900).frame("a")
    for first in (frame, with_sources(frame, y=np.full(len(frame.sources.x), 200.0))):
        result = run([first, replace(first, name="b")])
        assert np.allclose(result.placements["b"].to_grid(700, 500), (700, 500), atol=1e-6)
        assert [patch.box for patch in result.grid.patches] == [Box(0, 0, 800, 600)]


def padded(frame, half_side):
    """The sources of a frame that has data only in a central square."""
    height, width = frame.shape
    distance = np.maximum(abs(frame.sources.x - width / 2), abs(frame.sources.y - height / 2))
    return with_sources(frame, distance < half_side)


@pytest.mark.parametrize("degrees", [0.0, 40.0])
def test_padding_does_not_count_against_a_small_overlap(degrees):
    scene = Scene.make(19, 2500, 1600)
    first = scene.frame("a", (1200, 1200), header=None)
    second = scene.frame("b", (1200, 1200), header=None, shift=(270, -230), degrees=degrees)
    result = run([padded(first, 200), padded(second, 200)], reference="a")
    assert not result.refused
    assert result.placements["b"].rms_px < 0.05


def test_a_chain_is_followed_through_frames_that_are_padded_to_one_outline():
    scene = Scene.make(20, 1500, 1400)
    frames = []
    for k, left in enumerate([0, 0, 0, 0, 0, 250, 500]):
        frame = scene.frame(f"f{k}", (400, 900), header=None, throughput=1 - k / 10)
        frames.append(with_sources(frame, (frame.sources.x > left) & (frame.sources.x < left + 400)))
    assert not run(frames, reference="f0").refused


@pytest.mark.parametrize("reference", ["wide", "narrow"])
def test_a_frame_of_a_hundred_times_the_area_with_other_pixels(reference):
    scene = Scene.make(21, 2200, 4000)
    wide = scene.frame("wide", (2000, 2000), header=None, scale=0.4)
    narrow = scene.frame("narrow", (400, 400), header=None, shift=(700, -300), degrees=115, mirror=True)
    result = run([wide, narrow], reference=reference)
    assert not result.refused
    assert result.placements[({"wide", "narrow"} - {reference}).pop()].matches >= 0.8 * len(narrow.sources.x)


def test_a_refusal_for_lack_of_stars_says_which_frame_lacks_them():
    scene = Scene.make(22, 100, 900)
    rich, turned = scene.frame("rich", header=None), scene.frame("turned", header=None, degrees=70)
    poor = with_sources(turned, slice(3))
    assert run([rich, poor], reference="rich").refused["turned"].startswith("another field, or too few stars")
    assert "too few stars on the grid" in run([rich, poor], reference="turned").refused["rich"]
