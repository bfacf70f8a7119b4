"""A run holds only a part of its curves at a time, and does no work twice."""

import gc
import shutil

import numpy as np
import pytest

import nn2
from nn2.api import results
from nn2.api.summarised import only_summarised
from nn2.calibrate.light_curves import LightCurve
from nn2.classify import classes
from nn2.engine.store.folder import RunFolder
from nn2.errors import StoreError
from nn2.output import ecsv, tables
from nn2.photometry.measure import Measurement
from nn2.sky.stack import Stacker
from nn2.steps import curve_file, quality_tables, report_sources, stack_files

RESULTS = "*.ecsv", "matrices.fits", "report.html", "plots/*", "stacks/*", "report/*/*"


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for pattern in RESULTS for path in folder.glob(pattern)}


def write_again(folder):
    """The run has these positions already."""
    return nn2.measure_at(folder, positions=nn2.open_run(folder).record["settings"]["positions"], jobs=1)


def curves_in_memory():
    gc.collect()
    return sum(type(each) in (LightCurve, Measurement) for each in gc.get_objects())


@pytest.fixture(scope="module")
def settled(small, tmp_path_factory):
    folder = small.copy(tmp_path_factory.mktemp("parts") / "run")
    write_again(folder)
    return folder


@pytest.fixture
def folder(settled, tmp_path):
    return shutil.copytree(settled, tmp_path / "run")


def test_the_results_do_not_depend_on_the_size_of_the_parts(settled, folder, monkeypatch):
    for name in ("plots", "report"):
        shutil.rmtree(folder / name)
    monkeypatch.setattr(curve_file, "MOST_HELD_BYTES", 10_000)
    monkeypatch.setattr(tables, "ROWS_PER_PART", 3)
    monkeypatch.setattr(ecsv, "ROWS_PER_PART", 3)
    monkeypatch.setattr(report_sources, "PART_BYTES", 1)
    write_again(folder)
    assert contents(folder) == contents(settled)


def test_no_curve_is_held_and_none_that_is_unchanged_is_fitted_again(settled, folder, monkeypatch):
    before, held, revise = curves_in_memory(), [], RunFolder.revise

    def counting(*arguments, **fields):
        held.append(curves_in_memory() - before)
        revise(*arguments, **fields)

    monkeypatch.setattr(RunFolder, "revise", counting)
    monkeypatch.setattr(curve_file, "MOST_HELD_BYTES", 0)
    for module, name in ((classes, "fit_peak"), (classes, "find_period"), (quality_tables, "_on_patch")):
        monkeypatch.setattr(module, name, lambda *arguments: pytest.fail("this was worked out before"))
    run = write_again(folder)
    assert held == [2]  # the two bands of the source that was collected last
    assert np.ma.count(run.candidates["peak_mjd"]) and contents(folder) == contents(settled)


def test_each_stack_is_made_once(settled, folder, monkeypatch):
    made, stack = [], Stacker.stack
    monkeypatch.setattr(Stacker, "stack", lambda *arguments: made.append(1) or stack(*arguments))
    shutil.rmtree(folder / "stacks")
    for path in folder.glob("products/series/*/sky.npz"):
        path.unlink()
    write_again(folder)
    assert len(made) == len(list(folder.glob("stacks/*"))) == 2
    assert contents(folder) == contents(settled)


def test_a_stack_that_cannot_be_written_leaves_no_old_one_to_draw_from(folder, monkeypatch):
    def fail(path, **content):
        raise ValueError("no such card")

    monkeypatch.setattr(stack_files, "write_stack", fail)
    (folder / "products/written/stacks.npz").unlink()  # so that they count as out of date
    shutil.rmtree(folder / "report/hosts")
    (failure,) = write_again(folder).failures
    assert "Writing stacks" in failure
    assert not list(folder.glob("stacks/*")) and not list(folder.glob("report/hosts/*"))


def test_a_command_reads_only_the_curves_that_it_asks_for_and_a_script_all(folder, monkeypatch):
    whole = nn2.open_run(folder)
    matrices = whole.matrices(1, "i")
    monkeypatch.setattr(results, "LARGE_BYTES", 0)
    of_script = nn2.open_run(folder)
    with only_summarised():
        large, loaded = nn2.open_run(folder), nn2.open_run(folder)
    nn2.mark(folder, real=1)
    assert loaded.lightcurves.as_array().tolist() == whole.lightcurves.as_array().tolist()
    for name in whole.lightcurves.colnames:
        assert large.lightcurve(2, "r")[name].tolist() == whole.lightcurve(2, "r")[name].tolist()
    np.testing.assert_array_equal(large.matrices(1, "i").covariance, matrices.covariance)
    assert "lightcurves" not in vars(large)

    write_again(folder)
    for read in (lambda: large.lightcurves, lambda: large.lightcurve(1)):
        with pytest.raises(StoreError, match="has new results since it was opened"):
            read()
    assert len(loaded.lightcurve(1)) == len(of_script.lightcurve(1)) == len(whole.lightcurve(1))
