"""A variable that helped to fix its own kernels is set free, and the pairs are fitted again."""

import re

import numpy as np

import nn2
from nn2.subtraction import setup, variables
from plain_series import SUPERNOVA, draw, nearest, pulls, write

FLUX = np.array([3000, 3050, 3100, 3150.0])


def test_only_the_kernels_and_their_errors_are_made_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(variables, "PLAIN_SIGMAS", np.inf)  # so that only the search can find it
    monkeypatch.setattr(setup, "CLIPPED_LEVERAGE", 0.001)
    monkeypatch.setattr(setup, "HARMLESS_SIGMAS", 0.001)
    images = write(tmp_path / "images", draw(stars=8, flux=FLUX))
    run = nn2.run(images, tmp_path / "run", reference=images / "frame0.fits", jobs=1)
    log = (run.folder / "nn2.log").read_text()
    assert log.count("refitting with 1 more variable") == 1
    steps = "Choosing stamps", "Fitting kernels", "Calibrating errors", "Subtracting all pairs"
    assert [len(re.findall(rf"{step}: \d+ tasks", log)) for step in steps] == [1, 2, 2, 1]
    assert np.abs(pulls(run.lightcurve(nearest(run, *SUPERNOVA)["id"]), FLUX)).max() < 3

    again = nn2.run(images, tmp_path / "run", reference=images / "frame0.fits", jobs=1)
    assert not re.search(
        r"(kernels|errors|pairs|detections): \d+ tasks", (again.folder / "nn2.log").read_text()[len(log) :]
    )


def test_a_star_that_first_varies_in_added_frames_is_freed_and_the_old_sums_stay(tmp_path):
    frames = [each for band in "ab" for each in draw(stars=8, flux=[3000] * 4, band=band)]
    frames += draw(stars=8, flux=[3900] * 4, band="c")[1::2]
    for n, (_, header) in enumerate(frames):
        header.update({"FILTER": "r", "MJD-AVG": 58000.0 + n})
    before = nn2.run(write(tmp_path / "images", frames[:8]), tmp_path / "run", jobs=1)
    logged = len((before.folder / "nn2.log").read_text())
    run = nn2.add(before.folder, write(tmp_path / "night", frames[8:], "new"), jobs=1)
    log = (run.folder / "nn2.log").read_text()[logged:]
    assert "the stamps stay, with 1 more variable set free" in log and "subtracted 17 pairs, kept 28" in log
    assert (len(before.candidates), len(run.candidates)) == (0, 1)
    assert np.abs(pulls(run.lightcurve(1), np.r_[np.zeros(8), 900, 900])).max() < 3
    stricter = nn2.run([tmp_path / "images", tmp_path / "night"], run.folder, threshold=7, jobs=1)
    assert "Fitting kernels" not in stricter.record["timings"]
