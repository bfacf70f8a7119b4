"""A survey that grows by `nn2 add` says what is new, keeps ids and marks, and ends as a fresh run does."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import nn2
from plain_series import command
from plain_survey import MJD, Sky

EARLY = Sky.make()
LATE = replace(EARLY, flux=(0, 0, 0, 40, 110))
NEWS = {
    2: {"A": "new", "AB": "new"},
    3: {"A": "rising", "AB": "rising", "C": "new"},
    4: {"C": "rising"},
}


def observe(folder, nights):
    """The second field joins on night 2, as a lone frame that has to wait for the next."""
    return LATE.observe(EARLY.observe(folder, "A", nights), "C", [night for night in nights if night >= 2])


def test_a_survey_night_by_night(tmp_path):
    catalog, out = EARLY.write_catalog(tmp_path / "stars.csv"), tmp_path / "out"
    run = nn2.run(observe(tmp_path / "incoming", [0, 1]), out, catalog=catalog, jobs=1)
    assert not len(run.new) and run.new.colnames[: len(run.candidates.columns)] == run.candidates.colnames
    ids, marks = {}, {}
    for night, news in NEWS.items():
        shutil.rmtree(tmp_path / "incoming")
        result = command("add", out, observe(tmp_path / "incoming", [night]), "--jobs", 1)
        assert result.returncode == 0 and "differs" not in result.stderr, result.stderr
        run = nn2.open_run(out)
        ids = {name: EARLY.row_of(run, name)["id"] for name in news} | ids
        assert {name: EARLY.row_of(run, name)["id"] for name in ids} == ids
        assert {name: EARLY.row_of(run, name)["mark"] for name in marks} == marks
        assert dict(run.new["id", "status"].as_array().tolist()) == {ids[name]: news[name] for name in news}
        assert all(f"{ids[name]:6d} {status}" in result.stdout for name, status in news.items())
        assert run.new["significance"].tolist() == sorted(run.new["significance"], reverse=True)
        for row in run.new[run.new["status"] == "new"]:
            before = run.lightcurve(row["id"])[-2]
            assert row["limit_mjd"] == before["mjd"] == pytest.approx(MJD[night - 1], abs=0.01)
            assert (row["limit_band"], row["limit_mag"]) == ("r", pytest.approx(before["limit"]))
            assert 25 - 2.5 * np.log10(row["limit_flux"]) == pytest.approx(row["limit_mag"])
        if not marks:
            marks = {"A": "real", "AB": "bogus"}
            nn2.mark(out, real=ids["A"], bogus=ids["AB"])

    fresh = nn2.run(observe(tmp_path / "all", range(5)), tmp_path / "fresh", catalog=catalog, jobs=1)
    assert len(run.candidates) == len(fresh.candidates) == 3 and run.epochs["used"].sum() == 8
    for name, id in ids.items():
        grown, expected = run.lightcurve(id), fresh.lightcurve(EARLY.row_of(fresh, name)["id"])
        # Each epoch's noise is measured on 170 blank places of so small a field, which scatters its error by 6%.
        assert np.mean(grown["fluxerr"] / expected["fluxerr"]) == pytest.approx(1, abs=0.1)
        assert np.abs((grown["flux"] - expected["flux"]) / expected["fluxerr"]).max() < 1
