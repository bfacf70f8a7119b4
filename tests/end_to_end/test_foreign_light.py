"""Something else is on the pixels. Each series joins several of the simulator's cases, which judges the run."""

import nn2
from simulators import cases
from simulators.small_series import Field, write_series
from simulators.verdict import check


def field_with(*names):
    field = Field(1)
    for name in names:
        cases.CASES[name](field, field.rng)
    return field


def run_and_judge(field, folder):
    """The run, and what it took out of each frame."""
    write_series(field, "several", folder)
    run = nn2.run(folder / "images", folder / "out", jobs=1)
    is_right, figures = check(folder, folder / "out")
    assert is_right, figures
    assert not run.doubts and not run.failures and not len(run.movers)
    return run, [each or "" for each in run.epochs["taken_out"].tolist()]


def test_trails_glints_a_step_and_a_passing_asteroid(tmp_path):
    field = field_with("satellite_trail", "glints", "passing_asteroid")
    field.set([5], light=lambda x, y: 40 * (x > 117))
    run, taken_out = run_and_judge(field, tmp_path)
    assert taken_out == ["", "", "", "2 trails", "", "steps of the sky"]
    assert run.rejected["reason"].tolist().count("satellite trail") == 9


def test_afterimages_and_crosstalk(tmp_path):
    field = field_with("afterimages")
    remember = field.frames[0].finish
    field.set(finish=lambda pixels: (held := remember(pixels)) + 0.002 * held[:, ::-1])
    _, taken_out = run_and_judge(field, tmp_path)
    assert taken_out == ["echoes of bright stars"] + ["afterimages, echoes of bright stars"] * 5


def test_bleeds_and_a_drifting_patch_of_light(tmp_path):
    run_and_judge(field_with("bleed_trails", "drifting_patch"), tmp_path)


def test_a_lensed_quasar_beside_a_seam(tmp_path):
    _, taken_out = run_and_judge(field_with("template_seam", "lensed_quasar"), tmp_path)
    assert taken_out == ["a jump of the PSF"] + [""] * 5
