"""`nn2 validate` and `nn2 demo`, from frames to figures."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from typer.testing import CliRunner

from nn2.cli.app import app
from nn2.errors import StoreError, UsageError
from nn2.psf.fit import fit_psf
from nn2.steps.calibrate import set_flux_scales
from nn2.validation import demo
from nn2.validation.experiment import parse_magnitudes
from nn2.validation.results import OUTPUTS
from nn2.validation.simulation import draw_field, write_field

SHAPE, EPOCHS = (300, 340), (1, 4, 6, 10, 12)


def nn2(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments), "--jobs", "1"], catch_exceptions=False).output


@pytest.fixture(scope="module")
def validated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("validate")
    write_field(folder / "images", SHAPE, EPOCHS, supernovae=0, seed=2)
    command = "validate", folder / "images", "-o", folder / "out", "--fakes", 36, "--magnitudes", "21,24"
    return folder / "out", command, nn2(*command)


def test_fakes_come_back_with_their_flux_and_honest_errors(validated):
    out, _, printed = validated
    summary = json.loads((out / "summary.json").read_text())
    (sample,) = summary["samples"]
    assert summary["rounds"] > 1
    assert sample["fakes"] == 36
    assert sample["hosted"] > 5
    assert sample["donors"] > 10
    assert sample["found_above_10_sigma"] >= 0.9 * sample["fakes_above_10_sigma"] > 15
    assert abs(sample["optimal"]["bias"]) < 0.02
    assert 0.8 < sample["optimal"]["pull_rms"] < 1.25
    assert f"Found blind: {sample['found']} of 36" in printed


def test_the_cloudy_epoch_is_the_worst_template(validated):
    out = validated[0]
    templates = Table.read(out / "table1.ecsv")
    # Fake by fake, since the median RMS of so few scatters by a tenth with the draw of their photons.
    assert templates["name"][np.argmax(templates["better_paper"])] == "epoch04-i.fits"
    assert len(Table.read(out / "table2.ecsv")) == 4 + len(EPOCHS)
    assert Table.read(out / "completeness.ecsv")["fakes"].sum() == len(Table.read(out / "fakes.ecsv")) == 36
    assert all((out / name).stat().st_size for name in OUTPUTS)
    assert 'src="figures/excess.png"' in (out / "report.html").read_text()
    assert not (out / ".nn2" / "round").exists()


def too_bright_psf(*arguments, **options):
    psf = fit_psf(*arguments, **options)
    return replace(psf, modes=1.1 * psf.modes)


def too_low_scales(*arguments):
    reduction = set_flux_scales(*arguments)
    return replace(reduction, scales=tuple(replace(each, factor=each.factor / 1.1) for each in reduction.scales))


def test_errors_of_the_psf_and_the_scale_both_show_as_a_bias(validated, tmp_path, monkeypatch):
    """Fakes that were drawn with this same PSF, or on this same scale, would come back without its share."""
    monkeypatch.setattr("nn2.steps.psf.fit_psf", too_bright_psf)
    monkeypatch.setattr("nn2.pipeline.set_flux_scales", too_low_scales)
    frames = sorted(validated[1][1].glob("*.fits"))[2:]
    nn2("validate", *frames, "-o", tmp_path, "--fakes", 12, "--magnitudes", "21,22")
    (sample,) = json.loads((tmp_path / "summary.json").read_text())["samples"]
    assert sample["optimal"]["bias"] == pytest.approx(1 / 1.1**2 - 1, abs=0.025 / 1.1)


def test_the_same_command_again_plays_no_round(validated):
    out, command, _ = validated
    before = (out / "fakes.ecsv").read_text()
    assert "Measuring frames" not in nn2(*command)
    assert (out / "fakes.ecsv").read_text() == before


def test_magnitudes_of_another_zero_point_are_refused(validated):
    with pytest.raises(UsageError, match="brighter than a detector can hold"):
        nn2(*validated[1][:-1], "-10,-6")


@pytest.mark.parametrize("text", ["", "21", "21,23,25", "a,b", "25,21", "21,21", "nan,25", "21,inf"])
def test_wrong_magnitudes_are_refused(text):
    with pytest.raises(UsageError, match="such as 21,25"):
        parse_magnitudes(text)


def test_the_demo_finds_its_supernovae_and_validate_spares_its_run(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "draw_field", lambda: draw_field(SHAPE, (1, 5, 7, 10, 12, 15), supernovae=2))
    printed = nn2("demo", "-o", tmp_path)
    assert "Found 2 of the 2 supernovae" in printed
    for line in printed.splitlines()[-2:]:
        *_, offset_px, _, ratio, _, error, _, kind, _ = line.split()
        assert kind == "transient"
        assert float(offset_px) < 0.5
        assert float(ratio) == pytest.approx(1, abs=4 * float(error))
    with pytest.raises(StoreError, match="holds the results of nn2 run"):
        nn2("validate", tmp_path / "images", "-o", tmp_path / "run")
