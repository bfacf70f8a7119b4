"""Raw frames of a small telescope, with their darks and flats, to light curves."""

import shutil

import numpy as np
import pytest

import nn2
from amateur_night import AmateurNight
from plain_series import nearest, tables_of, work_of


def test_a_raw_night_gives_its_two_variables_and_nothing_else(tmp_path):
    night = AmateurNight(tmp_path / "night", seed=2, shape=(210, 280), epochs=8)
    first = min((night.folder / "LIGHT").iterdir())
    run = nn2.run(night.folder, tmp_path / "run", reference=first, jobs=1)
    assert run.epochs["used"].sum() == 8
    assert len(run.candidates) == 2
    for (x, y), truth in zip(night.xy, night.flux, strict=True):
        curve = run.lightcurve(nearest(run, x, y, 0.5)["id"])
        line = np.polyval(np.polyfit(truth, curve["flux"], 1, w=1 / curve["fluxerr"]), truth)
        assert np.abs((curve["flux"] - line) / curve["fluxerr"]).max() < 3.5

    # Without the files, their masters and frames serve from the store, and no master is built from fewer frames.
    tables = tables_of(run.folder)
    shutil.rmtree(night.folder)
    assert not work_of(nn2.add(run.folder, jobs=1)) and tables_of(run.folder) == tables
    shutil.rmtree(run.folder / "products/masters")
    with pytest.raises(nn2.NN2Error, match="files of earlier nights must be there to build master frames again"):
        nn2.add(run.folder, jobs=1)
