"""Marks belong to the run folder, and follow their sources."""

import shutil

import pytest

import nn2
from nn2.engine.store.products import Store
from nn2.identify.marks import with_marks
from nn2.read.tables.marks import read_markings
from nn2.steps.registry import stored_registry
from plain_series import DITHERS, command, tables_of
from short_nights import marks_of, smudge_labels


def test_a_mark_measures_nothing_and_gives_the_tables_of_a_run(out):
    label, _ = smudge_labels(nn2.open_run(out))
    logged = len((out / "nn2.log").read_text())
    result = command("mark", out, "--real", "1", "--bogus", f"2,{label}")
    assert "Candidates: 1 real, 1 bogus" in result.stdout and "Measuring" not in (out / "nn2.log").read_text()[logged:]
    run = nn2.mark(out, clear=2)
    assert marks_of(run) == {1: "real", label: "bogus"} and run.new["mark"].tolist() == ["real"]
    marked = tables_of(out), (out / "new.ecsv").read_text()
    nn2.add(out, jobs=1)
    assert (tables_of(out), (out / "new.ecsv").read_text()) == marked


def test_marks_ids_and_positions_outlast_the_products_a_new_night_and_a_new_reference(first_run, out, caplog):
    bogus, real = smudge_labels(nn2.open_run(out))
    nn2.measure_at(out, at_pixel=[(30, 40)])
    before = nn2.mark(out, real=[1, real], bogus=[3, bogus])
    assert marks_of(before) == {1: "real", 3: "bogus", 4: "real", real: "real", bogus: "bogus"}
    assert before.candidates["name"][3] == real and before.lightcurve(4)["flux"].argmax() == 2

    shutil.rmtree(out / "products")
    (out / "registry.npz").write_bytes((out / "registry.npz").read_bytes()[:-50])
    inputs = first_run / "early", first_run / "tonight"
    after = nn2.run(inputs, out, reference=first_run / "early/frame1.fits", jobs=1)
    assert "restored from its backup" in caplog.text and marks_of(after) == marks_of(before)
    assert after.candidates["id"].tolist() == [1, 3, 4] and len(after.lightcurve(4)) == 4
    assert tuple(after.candidates[1]["x", "y"]) == pytest.approx(tuple(DITHERS[1] + (30, 40)), abs=0.1)
    assert "new" not in after.new["status"].tolist()
    assert nn2.mark(out, clear=real).candidates["id"].tolist() == [1, 3]


def test_a_candidate_that_is_marked_real_keeps_its_curve_when_the_search_drops_it(first_run, out):
    nn2.mark(out, real=1)
    run = nn2.run(first_run / "early", out, reference=first_run / "early/frame0.fits", threshold=1000, jobs=1)
    assert run.candidates["id", "forced", "mark"].as_array().tolist() == [(1, True, "real")]
    assert run.lightcurve(1)["flux"].max() == pytest.approx(100, abs=8)


def test_without_the_registry_and_its_backup_nothing_is_numbered_afresh(first_run, out):
    for name in ("registry.npz", ".nn2/backup/registry.npz"):
        (out / name).unlink()
    with pytest.raises(nn2.NN2Error, match="and so is its backup"):
        nn2.add(out, first_run / "tonight", jobs=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ((), "Say what to mark"),
        (("--real", "1,99"), "has no candidate 99"),
        (("--bogus", "R99"), "has no rejected detection R99"),
        (("--real", "1", "--bogus", "1"), "different marks"),
        (("--real", "1-3"), "'1-3' is neither"),
    ],
)
def test_a_wrong_name_sets_no_mark(first_run, out, options, words):
    result = command("mark", out, *options)
    assert result.returncode == 2 and words in result.stderr and tables_of(out) == tables_of(first_run / "out")


@pytest.fixture(scope="module")
def marks_in(first_run, tmp_path_factory):
    """The marks that a file gives, by id or label. Its text may name the places of the supernova and of a smudge."""
    run, path = nn2.open_run(first_run / "out"), tmp_path_factory.mktemp("marks") / "marks.csv"
    registry = stored_registry(Store(run.folder))
    rows = {"sn": run.candidates[0], "smudge": run.rejected[run.rejected["label"] == "R1"][0]}

    def read(text):
        path.write_bytes(text.format(**rows).encode())
        marked = with_marks(registry, read_markings(path), seeing_px=3.5).identities
        return {each.id or f"R{each.label}": each.mark for each in marked if each.mark}

    return read


@pytest.mark.parametrize(
    "text",
    [
        "id,mark,name,ra,dec,x,y,field,significance,reason\r\n1,real,,{sn[ra]},{sn[dec]},{sn[x]},{sn[y]},1,9,\r\n"
        "2,,sky,,,60,70,1,0,\r\n,bogus,,{smudge[ra]},{smudge[dec]},{smudge[x]},{smudge[y]},1,2,extended\r\n",
        "id,label,mark\n1,,real\n,R1,bogus\n2,,clear\n",
        "\ufeffMy marks\nMark;ID\nReal;1,0\nBOGUS;r1\n",
        "x y mark\n{sn[x]:.0f} {sn[y]:.0f} real\n{smudge[x]} {smudge[y]} bogus\n",
    ],
    ids=["the page's", "labels", "a spreadsheet's", "pixels"],
)
def test_files_of_marks(marks_in, text):
    assert marks_in(text) == {1: "real", "R1": "bogus"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,mark\n1,maybe\n", "line 2: mark 'maybe' is no mark"),
        ("id,mark\n1.5,real\n", "line 2: id '1.5' is neither"),
        ("label,mark\n1,real\n", "is no label"),
        ("id,mark\n,real\n", "no id, label or position"),
        ("id,verdict\n1,real\n", "has no column mark"),
        ("id,mark\n1,real\n1,bogus\n", "line 2 and .*line 3 give 1 different marks"),
        ("id,mark,ra,dec\n1,real,{smudge[ra]},{smudge[dec]}\n", "may be of another"),
        ("mark,ra,dec\nreal,10,10\n", "nothing is listed"),
    ],
)
def test_a_doubtful_file_of_marks_is_refused(marks_in, text, words):
    with pytest.raises(nn2.NN2Error, match=words):
        marks_in(text)
