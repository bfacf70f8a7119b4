import numpy as np
import pytest

from nn2.characterise.frames import characterise
from nn2.errors import InputError
from star_fields import SHAPE, draw, flux_of, frame_of, nearest, observe, spaced, star_field


@pytest.mark.parametrize("fwhm", [1.7, 2.5, 4.0, 8.0, 15.0])
def test_seeing_positions_and_fluxes(fwhm):
    rng = np.random.default_rng(1)
    scene, x, y, flux = star_field(rng, fwhm, shape=(420, 560))
    summary = characterise(frame_of(observe(rng, scene))).summary
    sources = summary.sources
    rows = nearest(sources, x, y)
    assert summary.fwhm_px == pytest.approx(fwhm, rel=0.025)
    assert sources.is_star[rows].mean() > 0.95
    assert sources.x.size <= x.size + 2
    assert np.all(np.diff(sources.flux) <= 0)
    # The aperture holds 99% of this profile, whatever the seeing.
    assert np.median(sources.flux[rows] / flux) == pytest.approx(0.99, abs=0.01)
    assert np.median(np.hypot(sources.x[rows] - x, sources.y[rows] - y)) < 0.01 * fwhm + 0.01


def test_errors_describe_the_scatter():
    rng = np.random.default_rng(2)
    scene, x, y, flux = star_field(rng, 4.0, (100, 5000), (600, 700))
    sources = characterise(frame_of(observe(rng, scene))).summary.sources
    rows = nearest(sources, x, y)
    assert np.std((sources.x[rows] - x) / sources.position_error_px[rows]) == pytest.approx(1, abs=0.2)
    assert np.std((sources.flux[rows] - 0.99 * flux) / sources.flux_error[rows]) == pytest.approx(1, abs=0.2)


def test_stars_are_told_from_ten_times_as_many_galaxies():
    rng = np.random.default_rng(3)
    x, y = spaced(rng, 40, (420, 560))
    is_star = np.arange(x.size) % 11 == 0
    widths = np.where(is_star, 3.0, rng.uniform(3.8, 7, x.size))
    scene = draw((420, 560), x, y, rng.uniform(2e4, 1e5, x.size), widths)
    summary = characterise(frame_of(observe(rng, scene))).summary
    assert summary.fwhm_px == pytest.approx(3, rel=0.03)
    assert np.array_equal(summary.sources.is_star[nearest(summary.sources, x, y)], is_star)


def test_five_faint_stars_are_enough():
    rng = np.random.default_rng(4)
    x, y = np.array([40, 300, 180, 90, 333.0]), np.array([50, 70, 150, 260, 240.0])
    summary = characterise(frame_of(observe(rng, draw(SHAPE, x, y, flux_of(70, 4), 4)))).summary
    assert summary.sources.x[nearest(summary.sources, x, y)] == pytest.approx(x, abs=0.8)
    assert summary.fwhm_px == pytest.approx(4, rel=0.2)


def test_close_pairs_are_deblended():
    rng = np.random.default_rng(5)
    x, y = spaced(rng, 50)
    x, y = np.append(x, x[::3] + 6), np.append(y, y[::3] + 4)
    sources = characterise(frame_of(observe(rng, draw(SHAPE, x, y, 5e4, 3)))).summary.sources
    rows = nearest(sources, x, y)
    assert np.hypot(sources.x[rows] - x, sources.y[rows] - y).max() < 0.2


def test_the_frame_is_left_unchanged():
    rng = np.random.default_rng(6)
    pixels = observe(rng, star_field(rng)[0])
    pixels[:, 100] = 3
    frame = frame_of(pixels)
    characterise(frame)
    assert np.array_equal(frame.pixels, pixels)
    assert not frame.mask.any()


def unusable(kind, rng):
    sky = observe(rng, np.zeros(SHAPE))
    if kind == "hits":
        for y, x in rng.integers(5, 290, (200, 2)):
            sky[y : y + rng.integers(1, 3), x : x + rng.integers(1, 4)] += rng.uniform(200, 5000)
    stripes = 500 * np.repeat(rng.integers(0, 2, SHAPE[1] // 4), 4)
    return {"blank": np.full(SHAPE, 7.0), "tiny": sky[:10], "stripes": sky + stripes}.get(kind, sky)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("sky", "no stars"),
        ("hits", "no stars"),
        ("blank", "no measurable noise"),
        ("tiny", "larger"),
        ("stripes", "stripes"),
    ],
)
def test_unusable_frames_are_refused_with_the_cause(kind, cause):
    with pytest.raises(InputError, match=rf"field\.fits: .*{cause}"):
        characterise(frame_of(unusable(kind, np.random.default_rng(7))))


@pytest.mark.parametrize("seed", range(40))
def test_odd_frames_give_a_result_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([24, 31, 60, 150, 400], 2))
    count = rng.choice([1, 5, 60])
    x, y = rng.uniform(0, shape[1], count), rng.uniform(0, shape[0], count)
    scene = draw(shape, x, y, 10 ** rng.uniform(2, 7, count), rng.uniform(1, 12))
    pixels = np.minimum(observe(rng, scene, rng.choice([0.05, 3, 400])), rng.choice([410, 3000, 1e9]))
    mask = rng.choice([1, 2, 4, 8], shape) * (rng.random(shape) < rng.choice([0, 0, 0.02, 0.5]))
    mask[: int(shape[0] * rng.choice([0, 0.5, 0.9]))] = 1
    try:
        clean = characterise(frame_of(pixels * (mask != 1), mask.astype(np.uint8)))
    except InputError as error:
        assert error.name == "field.fits"
    else:
        sources = clean.summary.sources
        assert np.isfinite(clean.pixels).all()
        assert np.all((clean.variance > 0) & np.isfinite(clean.variance))
        assert np.isfinite(sources.x + sources.flux_error + sources.position_error_px + clean.summary.fwhm_px).all()
