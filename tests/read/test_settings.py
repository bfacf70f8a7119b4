import re
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from nn2.cli.app import app
from nn2.config import Config
from nn2.errors import UsageError
from nn2.read.settings import load_config


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8", **overrides):
        (tmp_path / "nn2.toml").write_text(text, encoding=encoding)
        return load_config(tmp_path / "nn2.toml", **overrides)

    return write_and_load


def test_printed_defaults_load_back(load):
    printed = CliRunner().invoke(app, ["settings"], catch_exceptions=False).output
    assert load(printed) == Config()
    assert re.findall(r"^(?:# )?(\w+) = ", printed, re.MULTILINE) == list(Config.model_fields)


def test_the_manual_lists_every_setting():
    page = (Path(__file__).parents[2] / "docs" / "settings.md").read_text(encoding="utf-8")
    section = page.split("## All settings")[1].split("\n## ")[0]
    assert sorted(re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)) == sorted(Config.model_fields)


def test_settings_as_people_save_them(load):
    config = load('My survey\n\nThreshold = 6,5\nMETHOD = "Paper"\nsky-box-px = 64\n', "utf-16")
    assert config == Config(threshold=6.5, method="paper", sky_box_px=64)


def test_paths_in_the_file_start_from_its_folder(load, tmp_path):
    config = load('catalog = "a.csv"\ncameras = "c.toml"\npositions = "~/p.csv"', manifest="m.csv")
    assert (config.catalog, config.cameras) == (tmp_path / "a.csv", (tmp_path / "c.toml",))
    assert (config.positions, config.manifest) == (Path.home() / "p.csv", Path("m.csv"))


def test_only_overrides_with_a_value_count(load):
    text = "jobs = 3\nat = [[1, 2]]\nwrite_differences = true\nthreshold = 7"
    config = load(text, jobs=None, at=[], baseline="", write_differences=False, threshold=8)
    assert config == Config(jobs=3, at=((1, 2),), threshold=8)


@pytest.mark.parametrize(
    "at", [(15, -0.5), [[15, -0.5]], "15,-0.5", ["1:00:00 -0:30:00"], ["1:00:00", "-0:30:00"], np.array([[15, -0.5]])]
)
def test_forms_of_a_position(at):
    assert load_config(None, at=at).at == ((15, -0.5),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("treshold = 5", "Did you mean threshold"),
        ("[run]\njobs = 2", r"Remove the line \[run\]"),
        ("jobs = 0", "jobs cannot be '0'"),
        ("jobs = true", "jobs cannot be"),
        ("jobs 2", "'jobs 2' is not TOML"),
        ("jobs = 2\nJobs = 3", "twice"),
        ("patch_px = 1,000", "not TOML"),
        ('method = "best"', "'optimal' or 'paper'"),
        ('baseline = "early"', "baseline 'early'"),
        ("at = [[10, 100]]", "Dec is outside"),
    ],
)
def test_wrong_settings(load, text, message):
    with pytest.raises(UsageError, match=rf"nn2\.toml: .*{message}"):
        load(text)


def test_missing_file(tmp_path):
    with pytest.raises(UsageError, match="cannot be read"):
        load_config(tmp_path / "absent.toml")
