"""Every format takes the same choice of candidates, and carries their classes and marks."""

import shlex

import pytest
import sncosmo
from astropy.table import Table

from changed_runs import stored_run, with_columns
from nn2.errors import NN2Error
from plain_series import command


@pytest.fixture(scope="module")
def sifted(run):
    assert run.candidates["id"].tolist() == [1, 2, 3, 4]
    columns = {
        "class": ["transient", "variable star", "transient", "unclear"],
        "score": [1.0, 0.9, 0.6, None],
        "mark": ["real", None, "bogus", None],
    }
    return with_columns(run, "candidates", **columns)


@pytest.mark.parametrize(
    ("choice", "ids"),
    [
        ({"classes": "transient"}, [1, 3]),
        ({"classes": ["Variable-Star", "unclear"]}, [2, 4]),
        ({"min_score": 0.9}, [1, 2]),
        ({"min_score": 0}, [1, 2, 3]),
        ({"marks": "real,none"}, [1, 2, 4]),
        ({"marks": "bogus"}, [3]),
        ({"ids": [2, 3, 4], "classes": "transient,variable star", "min_score": 0.5, "marks": "none"}, [2]),
    ],
)
def test_a_candidate_must_meet_every_condition(sifted, tmp_path, choice, ids):
    assert Table.read(sifted.export("csv", tmp_path, **choice)[0])["id"].tolist() == ids


@pytest.mark.parametrize(
    ("format", "names", "words"),
    [
        ("csv", ["candidates.csv", "1.csv"], [",transient,", ",real"]),
        ("aavso", ["1.aavso.txt"], ["; class transient; mark real\n"]),
        ("sncosmo", ["1.ecsv", "1.json"], ["{class: transient}", "{mark: real}"]),
        ("snana", ["1.snana.dat", "out.LIST", "out.README"], ["\n# class transient\n# mark real\n"]),
        ("ds9", ["candidates.reg"], ["# text={1} tag={transient} tag={real}\n"]),
        ("nn2", ["1.lc.dat"], ["\n# class transient\n# mark real\n"]),
    ],
)
def test_each_format_chooses_and_carries_class_and_mark(sifted, tmp_path, format, names, words):
    paths = sifted.export(format, tmp_path / "out", classes="transient", min_score=0.7)
    assert [path.name for path in paths] == names
    assert [word for word in words if word not in paths[0].read_text()] == []


def test_sncosmo_reads_the_class_and_the_mark(sifted, tmp_path):
    meta = sncosmo.read_lc(str(sifted.export("sncosmo", tmp_path, ids=3)[1]), format="json").meta
    assert (meta["class"], meta["mark"]) == ("transient", "bogus")


def test_a_choice_of_nothing_writes_nothing(sifted, tmp_path):
    with pytest.raises(NN2Error, match="no candidate meets --class unclear --mark real"):
        sifted.export("csv", tmp_path / "out", classes="unclear", marks="real")
    assert not (tmp_path / "out").exists()


def test_the_curves_of_a_wider_choice_are_pointed_out(sifted, tmp_path, caplog):
    sifted.export("csv", tmp_path, classes="transient")
    sifted.export("nn2", tmp_path, ids=2)
    assert "not of this export" not in caplog.text
    sifted.export("csv", tmp_path, marks="real")
    assert "not of this export: 3.csv." in caplog.text


def test_the_command_line_chooses(small, run, tmp_path):
    options = "--class", "transient,nuclear", "--class", "one-night", "--min-score", 0.5
    assert command("export", small.folder, "--format", "csv", "-o", tmp_path, *options).returncode == 0
    assert sorted(Table.read(tmp_path / "candidates.csv")["id"]) == sorted(map(small.id_of, range(3)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--class supernova", "Choose among: transient, nuclear, variable star"),
        ("--mark good", "Choose among: real, bogus, none"),
        ("--min-score 90", "between 0 and 1"),
        ("--min-score nan", "between 0 and 1"),
        ("--track 1", "only --format ades"),
        ("--track first", "track column of movers.ecsv"),
    ],
)
def test_a_wrong_choice_is_explained(small, tmp_path, options, words):
    done = command("export", small.folder, "--format", "csv", "-o", tmp_path, *shlex.split(options))
    assert done.returncode == 2 and words in done.stderr


def test_an_old_folder_exports_but_cannot_be_sifted(tmp_path):
    old = stored_run(1, tmp_path / "run")
    for format in ("csv", "ds9", "sncosmo", "snana", "nn2"):
        assert old.export(format, tmp_path / format, ids=1)
    for choice, column in (
        ({"classes": "transient"}, "class"),
        ({"min_score": 0}, "score"),
        ({"marks": "none"}, "mark"),
    ):
        with pytest.raises(NN2Error, match=f"earlier release and has no column {column}.*nn2 run"):
            old.export("csv", tmp_path / "out", **choice)
    for format in ("tns", "ades"):
        with pytest.raises(NN2Error, match=f"earlier release.*--format {format} needs"):
            old.export(format, tmp_path / "out")
    with pytest.raises(NN2Error, match="gave no scores"):
        with_columns(old, "candidates", score=None).export("csv", tmp_path / "out", min_score=0.5)


def test_the_marks_of_the_folder_choose(small, tmp_path):
    folder = small.copy(tmp_path / "run")
    assert command("mark", folder, "--real", 2, "--bogus", 3).returncode == 0
    assert command("export", folder, "--format", "csv", "--mark", "real,bogus", "-o", tmp_path / "out").returncode == 0
    assert list(Table.read(tmp_path / "out" / "candidates.csv").iterrows("id", "mark")) == [(2, "real"), (3, "bogus")]
