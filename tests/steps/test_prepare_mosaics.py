"""The first half of a run on a raw mosaic: masters, nights, and more than one field."""

import shutil

import numpy as np
from astropy.io import fits

from cfh12k_simulation import write_cfh12k
from first_half import prepare_and_keep
from nn2.config import Config
from nn2.engine.context import open_context


def prepare(folder):
    with open_context(folder / "run", Config(jobs=1)) as context:
        surveys = prepare_and_keep(folder / "images", context)
    return surveys, {label.split()[0]: timing.tasks for label, timing in context.runner.timings.items()}


def test_raw_chips_become_nights_and_are_not_detrended_twice(tmp_path):
    truth = write_cfh12k(tmp_path / "a", chips=(0, 1), nights=2, split=True)
    (survey,), tasks = prepare(tmp_path / "a")
    assert (tasks["Building"], tasks["Measuring"]) == (6, 12)
    np.testing.assert_allclose([epoch.mjd for epoch in survey.epochs], truth.mjd, rtol=0, atol=0.002)
    assert sorted(record.name for record in survey.inputs) == sorted(path.name for path in truth.images.iterdir())
    assert {record.reason for record in survey.inputs if record.epoch is None} == {
        "a bias frame, used for a master bias",
        "a flat frame, used for a master flat",
    }
    shutil.move(tmp_path / "a", tmp_path / "b")
    (again,), tasks = prepare(tmp_path / "b")
    assert (again.epochs, set(tasks)) == (survey.epochs, {"Hashing"})


def test_a_new_night_with_new_fringes_keeps_the_grid(tmp_path):
    truth = write_cfh12k(tmp_path, chips=(0, 1), nights=3, exposures=2)
    last_night = sorted(truth.images.glob("60012*"))
    for path in last_night:
        path.rename(tmp_path / path.name)
    (old,), _ = prepare(tmp_path)
    for path in last_night:
        (tmp_path / path.name).rename(path)
    (new,), tasks = prepare(tmp_path)
    assert tasks["Building"] == 2
    assert (len(new.epochs), new.grid) == (3, old.grid)
    assert [epoch.id for epoch in new.epochs[:2]] == [epoch.id for epoch in old.epochs]


def move_on_the_sky(source, target):
    """Copy an exposure as one of another field, with a name that sorts first."""
    with fits.open(source) as hdus:
        for header in (hdu.header for hdu in hdus):
            for card, step in (("CRVAL1", 20), ("EXPNUM", 5000)):
                if card in header:
                    header[card] += step
        hdus.writeto(target / f"0{source.name}")


def test_a_new_field_leaves_the_old_one_as_it_was(tmp_path):
    truth = write_cfh12k(tmp_path, elixir=True, chips=(0, 1), nights=2, exposures=1)
    (old,), _ = prepare(tmp_path)
    other_sky = write_cfh12k(tmp_path / "other", elixir=True, chips=(0, 1), nights=2, exposures=1, seed=2)
    for path in sorted(other_sky.images.iterdir()):
        move_on_the_sky(path, truth.images)
    (first, second), tasks = prepare(tmp_path)
    assert first == old
    assert (tasks["Measuring"], tasks["Registering"]) == (4, 1)
    assert not {patch.name for patch in first.grid.patches} & {patch.name for patch in second.grid.patches}
    assert len({epoch.id for epoch in first.epochs + second.epochs}) == 4
    assert len({record.name for record in first.inputs + second.inputs}) == 8
