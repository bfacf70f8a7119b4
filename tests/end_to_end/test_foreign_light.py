"""Something else is on the pixels. The simulator judges each run."""

import pytest

import nn2
from simulators import cases
from simulators.verdict import check

TAKEN_OUT = {
    "satellite_trail": ["", "", "", "2 trails", "", ""],
    "crosstalk": ["echoes of bright stars"] * 6,
    "template_seam": ["a jump of the PSF", "", "", "", "", ""],
    "drifting_patch": ["stray light"] * 6,
    "bleed_trails": [""] * 6,
    "glints": [""] * 6,
    "lensed_quasar": [""] * 6,
    "passing_asteroid": [""] * 6,
}


def run_and_judge(name, seed, folder):
    cases.draw(name, folder, seed)
    run = nn2.run(folder / "images", folder / "out", jobs=1)
    is_right, figures = check(folder, folder / "out")
    assert is_right, figures
    assert not run.doubts and not run.failures and not len(run.movers)
    return [each or "" for each in run.epochs["taken_out"].tolist()]


@pytest.mark.parametrize("name", TAKEN_OUT)
def test_the_curves_are_right_and_the_table_of_epochs_says_what_went(name, tmp_path):
    assert run_and_judge(name, 1, tmp_path) == TAKEN_OUT[name]


def test_a_step_of_the_sky_beside_the_supernova_is_levelled(tmp_path):
    assert run_and_judge("mishaps", 1, tmp_path)[1] == "steps of the sky"
