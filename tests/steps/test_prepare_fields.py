"""The first half of a run on a small drawn series: what it makes, and what it does not make twice."""

import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from first_half import prepare_and_keep
from nn2.config import Config
from nn2.engine.context import open_context
from nn2.engine.store.keys import make_key
from nn2.engine.store.products import Store
from nn2.errors import NN2Error
from nn2.model.field import epoch_product
from nn2.model.frame import Epoch
from nn2.read.inputs import find_frames
from nn2.steps import characterise, forecast
from nn2.steps import warp as warps

SHAPE = 240, 300
SHIFTS = [(0, 0), (7.3, -4.6), (-5.1, 6.2), (3.4, 8.8), (-8.2, -3.3)]
TRANSPARENCIES = [1, 0.5, 0.8, 0.9, 0.7]
STARS = [
    (x + dx, y + dy, flux)
    for (x, y), (dx, dy, flux) in zip(
        [(x, y) for x in range(30, 280, 40) for y in range(30, 220, 45)],
        np.random.default_rng(5).uniform((-11, -11, 8e3), (11, 11, 6e4), (35, 3)),
        strict=True,
    )
]


def draw(folder, number, stars=STARS, **cards):
    (dx, dy), transparency = SHIFTS[number % 5], TRANSPARENCIES[number % 5]
    y, x = np.indices(SHAPE)
    sigma = 1.5 + 0.05 * number
    image = np.full(SHAPE, 400.0)
    for x0, y0, flux in stars:
        profile = np.exp(-((x - x0 - dx) ** 2 + (y - y0 - dy) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)
        image += flux * transparency * profile
    header = {"MJD-AVG": 57000.2 + number, "FILTER": "R", "EXPTIME": 60, "MAGZERO": 25 + 2.5 * np.log10(transparency)}
    pixels = np.random.default_rng(number).poisson(image).astype("f4")
    folder.mkdir(exist_ok=True)
    fits.writeto(folder / f"obs{number}.fits", pixels, fits.Header(header | cards), overwrite=True)


class Lines(list):
    plan = list.append

    def start(self, label, total):
        pass

    def advance(self):
        pass


def prepare(folder, progress=None, failures=0, **settings):
    """The field, and how many tasks of each kind it took."""
    with open_context(folder / "run", Config(**{"jobs": 1} | settings), progress) as context:
        (field,) = prepare_and_keep(folder / "images", context)
    assert len(context.problems.failures) == failures
    tasks = {label.split()[0]: timing.tasks for label, timing in context.runner.timings.items()}
    tasks.pop("Hashing", None)
    return field, tasks


def pixels_of(folder, field):
    store = Store(folder / "run")
    return [store.load(epoch_product(patch, epoch.id), Epoch) for epoch in field.epochs for patch in epoch.keys]


def reasons(field):
    return {record.name: record.reason for record in field.inputs if record.epoch is None}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    for number in range(4):
        draw(folder / "images", number)
    return folder, prepare(folder)[0]


@pytest.fixture
def before(finished):
    return finished[1]


@pytest.fixture
def folder(finished, tmp_path):
    """A copy of the finished inputs and run, under another path."""
    return shutil.copytree(finished[0], tmp_path / "moved")


def test_epochs_lie_on_one_grid_and_one_scale(folder):
    field, _ = prepare(folder, reference=folder / "images/obs0.fits")
    assert field.grid.reference == "obs0.fits"
    assert [(epoch.name, epoch.mjd) for epoch in field.epochs] == [(f"obs{n}.fits", 57000.2 + n) for n in range(4)]
    assert [record.epoch for record in field.inputs] == [epoch.id for epoch in field.epochs]
    box = field.grid.patches[0].box
    for info, epoch, transparency in zip(field.epochs, pixels_of(folder, field), TRANSPARENCIES, strict=False):
        places = [(round(y) - box.y0, round(x) - box.x0, flux) for x, y, flux in STARS]
        ratio = np.median([epoch.pixels[y - 6 : y + 7, x - 6 : x + 7].sum() / flux for y, x, flux in places])
        assert ratio == pytest.approx(info.scale * transparency, rel=0.02)
        assert info.zero_point == pytest.approx(25 + 2.5 * np.log10(ratio), abs=0.02)
        assert info.zero_point == pytest.approx(field.epochs[0].zero_point, abs=0.02)


def test_a_moved_folder_and_unrelated_settings_redo_nothing(folder, before):
    lines = Lines()
    field, tasks = prepare(folder, lines, threshold=7, method="paper")
    assert tasks == {}
    assert (field.grid, field.epochs) == (before.grid, before.epochs)
    assert lines == ["4 frames; 1 worker", "Band R: 4 epochs, up to 6 pairs"]


def test_a_new_epoch_costs_only_itself(folder, before):
    draw(folder / "images", 4)
    field, tasks = prepare(folder)
    assert tasks == {"Measuring": 1, "Registering": 1, "Learning": 2, "Warping": 1}
    assert (field.grid, field.epochs[:4]) == (before.grid, before.epochs)


def test_new_times_touch_no_pixel(folder, before):
    (folder / "times.csv").write_text("file,mjd\nobs0.fits,58000.5\n")
    field, tasks = prepare(folder, manifest=folder / "times.csv")
    assert tasks == {}
    assert (field.epochs[-1].mjd, field.epochs[-1].keys) == (58000.5, before.epochs[0].keys)


def test_a_new_band_measures_no_frame_again(folder):
    (folder / "bands.csv").write_text("file,band\nobs0.fits,V\n")
    field, tasks = prepare(folder, manifest=folder / "bands.csv")
    assert "Measuring" not in tasks
    assert reasons(field) == {"obs0.fits": "no other epoch in band V covers its part of the sky"}


def test_a_changed_file_is_measured_again(folder):
    draw(folder / "images", 1, STARS[1:])
    assert prepare(folder)[1]["Measuring"] == 1


def test_patches_keep_the_frames_and_a_failed_one_stops_no_other(folder, monkeypatch):
    def fragile(frame, placement, box):
        if box.x0 > 50:
            raise MemoryError("no room")
        return warp(frame, placement, box)

    warp = warps.warp
    with monkeypatch.context() as broken:
        broken.setattr(warps, "warp", fragile)
        field, tasks = prepare(folder, failures=4, patch_px=250)
    assert "Measuring" not in tasks
    assert (len(field.grid.patches), len(field.epochs)) == (1, 4)
    field, tasks = prepare(folder, patch_px=250)
    assert (len(field.grid.patches), tasks) == (2, {"Warping": 4})


def test_every_damaged_product_is_made_again(folder, before):
    expected = make_key(pixels_of(folder, before))
    for path in (folder / "run/products").rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:-50])
    field, tasks = prepare(folder)
    assert tasks == {"Measuring": 4, "Registering": 1, "Learning": 5, "Warping": 4}
    assert make_key(pixels_of(folder, field)) == expected


def test_two_workers_give_the_same_bits(folder, before):
    expected = make_key(before.epochs, pixels_of(folder, before))
    shutil.rmtree(folder / "run")
    field, _ = prepare(folder, jobs=2)
    assert make_key(field.epochs, pixels_of(folder, field)) == expected
    assert "flux scale" in (folder / "run/nn2.log").read_text()


def test_bad_frames_are_named_and_left_out_once(folder, before, caplog):
    draw(folder / "images", 5, [])
    draw(folder / "images", 6, np.random.default_rng(9).uniform((20, 20, 8e3), (280, 220, 6e4), (30, 3)))
    draw(folder / "images", 7, [], IMAGETYP="flat")
    (folder / "images/cut.fits").write_bytes((folder / "images/obs0.fits").read_bytes()[:9000])
    field, _ = prepare(folder)
    assert set(reasons(field)) == {"cut.fits", "obs5.fits", "obs6.fits", "obs7.fits"}
    assert (field.epochs, len(field.inputs)) == (before.epochs, 8)
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert sum(message.startswith("obs6.fits: another field") for message in warnings) == 1
    assert prepare(folder) == (field, {})


def test_a_crash_on_one_frame_is_a_failure_of_the_run(folder, monkeypatch):
    draw(folder / "images", 4)
    monkeypatch.setattr(characterise, "characterise", lambda *arguments: 1 / 0)
    field, _ = prepare(folder, failures=1)
    assert "ZeroDivisionError" in reasons(field)["obs4.fits"]
    assert len(field.epochs) == 4


def test_too_few_epochs_is_one_line_with_the_commonest_cause(folder):
    for number in (1, 2):
        draw(folder / "images", number, [])
    (folder / "images/obs3.fits").write_text("not FITS")
    with pytest.raises(NN2Error, match=r"1 in band R.*2 of the 3 left out, such as obs1.fits") as caught:
        prepare(folder)
    assert "\n" not in str(caught.value)


def test_a_reference_from_elsewhere_is_added_and_never_swapped(folder):
    draw(folder / "other", 4)
    field, _ = prepare(folder, reference=folder / "other/obs4.fits")
    assert (field.grid.reference, len(field.epochs)) == ("obs4.fits", 5)
    draw(folder / "other", 4, [])
    for name in ("obs4.fits", "missing.fits"):
        with pytest.raises(NN2Error, match=f"{name} cannot be the reference"):
            prepare(folder, reference=folder / "other" / name)


def test_a_night_is_stacked_at_its_weighted_mean_time(folder):
    (folder / "times.csv").write_text("file,mjd\nobs0.fits,57000.2\nobs1.fits,57000.3\n")
    field, _ = prepare(folder, manifest=folder / "times.csv", stack="night")
    assert [epoch.name for epoch in field.epochs] == ["2014-12-09 R (2 exposures)", "obs2.fits", "obs3.fits"]
    weight = (0.5 * 1.5 / 1.55) ** 2  # from the second exposure's transparency and seeing
    assert field.epochs[0].mjd == pytest.approx(57000.2 + 0.1 * weight / (1 + weight), abs=0.003)


def test_a_night_too_long_for_the_memory_is_stacked_in_parts(folder, monkeypatch):
    draw(folder / "images", 4)
    (folder / "times.csv").write_text("file,mjd\n" + "".join(f"obs{n}.fits,57000.2{n}\n" for n in range(4)))
    whole = pixels_of(folder, prepare(folder, manifest=folder / "times.csv", stack="night")[0])[0]
    shutil.rmtree(folder / "run/products/patches")
    monkeypatch.setattr(warps, "STACK_BYTES", 1)
    monkeypatch.setattr(warps, "LEAST_BATCH", 2)
    parts = pixels_of(folder, prepare(folder, manifest=folder / "times.csv", stack="night")[0])[0]
    inner = np.s_[30:-30, 30:-30]
    assert 0 < np.std((parts.pixels - whole.pixels)[inner]) < 0.1 * np.sqrt(np.median(whole.variance))
    assert np.median(parts.variance) == pytest.approx(np.median(whole.variance), rel=0.01)


def test_a_note_is_shown_once_for_all_frames(tmp_path, caplog):
    for number in range(3):
        draw(tmp_path / "images", number, FILTER="")
    prepare(tmp_path)
    (message,) = (r.getMessage() for r in caplog.records if r.levelname == "WARNING" and "band" in r.getMessage())
    assert message.startswith("obs0.fits (and 2 more): ")


def test_a_long_run_says_so(folder, monkeypatch, caplog):
    prepare(folder)
    assert "long run" not in caplog.text
    monkeypatch.setattr(forecast, "PAIR_S", 1000)
    prepare(folder)
    assert "roughly 100 minutes" in caplog.text
    assert "--partners" not in caplog.text  # among so few epochs, it would save nothing


def test_a_long_series_is_told_what_few_partners_would_save(folder, caplog):
    context = SimpleNamespace(config=Config(), runner=SimpleNamespace(jobs=1), announce=print)
    (first, *_), _ = find_frames([folder / "images"], context.config)
    forecast.announce_plan([replace(first, name=f"{n}.fits") for n in range(500)], context)
    everything, few = map(int, re.findall(r"roughly (\d+) minutes", caplog.text))
    assert "With --partners 8" in caplog.text
    assert few < everything / 4


@pytest.mark.parametrize(("step_px", "pointings"), [(1, 1), (500, 40)])
def test_the_first_forecast_tells_a_wide_survey_from_a_long_series(folder, caplog, step_px, pointings):
    lines = []
    context = SimpleNamespace(config=Config(), runner=SimpleNamespace(jobs=1), announce=lines.append)
    (first, *_), _ = find_frames([folder / "images"], context.config)
    files = []
    for n in range(480):
        cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.0, "CRVAL2": 60.0, "CD1_1": -1e-4}
        cards |= {"CD2_2": 1e-4, "CRPIX1": step_px * (n % 8), "CRPIX2": step_px * (n // 8 % 5)}
        meta = replace(first.meta, wcs=fits.Header(cards).tostring())
        files.append(replace(first, name=f"{n}.fits", meta=meta, shape=(512, 512)))
    forecast.announce_plan(files, context)
    assert lines[1].endswith({1: "up to 114,960 pairs", 40: "about 40 pointings and 2,640 pairs"}[pointings])
    assert ("--partners" in caplog.text + "".join(lines)) == (pointings == 1)


@pytest.mark.parametrize(("sources", "word"), [(2000, "rich"), (5, "sparse"), (forecast.USUAL_SOURCES, None)])
def test_the_forecast_is_corrected_once_the_sources_are_counted(folder, caplog, sources, word):
    context = SimpleNamespace(config=Config(), runner=SimpleNamespace(jobs=1))
    (first, *_), _ = find_frames([folder / "images"], context.config)
    files = [replace(first, name=f"{n}.fits") for n in range(1000)]
    forecast.revise_plan(files, {file.name: sources for file in files}, [], context)
    assert re.findall(r"In so (\w+) a field", caplog.text) == ([word] if word else [])
