"""Nothing that is finished is lost or done twice, and it does not matter who does the work."""

import os
import re
import shutil
import signal

import numpy as np
import pytest

import nn2
from loopback_cluster import two_workers
from nn2.engine.schedule.progress import Silent
from nn2.validation.simulation import draw_field
from plain_series import command, nearest, pulls, start, tables_of, wait_for, work_of, write

FRAMES = {"Measuring frames"}
PLACES = {"Registering fields"}
EPOCHS = {"Warping", "Averaging epochs", "Fitting PSFs", "Choosing stamps"}
KERNELS = {"Fitting kernels", "Calibrating errors"}
SEARCH = {"Subtracting all pairs", "Vetting detections"}
CURVES = {"Measuring light curves"}
REDUCING = FRAMES | PLACES | EPOCHS | KERNELS | SEARCH | CURVES


KEPT_AFTER = {
    "products/frames/*.npz": set(),
    "products/series/**/kernels/*.npz": FRAMES | PLACES | EPOCHS,
    "products/series/**/kept-sums/*.npz": FRAMES | PLACES | EPOCHS | KERNELS,
    "candidates.ecsv": REDUCING,
}
"""Files in the order in which they appear, and the work that is safe by then."""


@pytest.fixture(scope="module")
def killed(images, tmp_path_factory):
    """What a kill leaves as each file appears. One process is frozen at the first ones, and dies at the last."""
    *earlier, last = KEPT_AFTER
    folder = tmp_path_factory.mktemp("killed")
    left = {last: folder}
    with start("run", images, "-o", folder, "--jobs", 1) as process:
        try:
            for sign in earlier:
                wait_for(folder, sign, process)
                process.send_signal(signal.SIGSTOP)
                os.waitpid(process.pid, os.WUNTRACED)
                left[sign] = shutil.copytree(folder, tmp_path_factory.mktemp("frozen"), dirs_exist_ok=True)
                process.send_signal(signal.SIGCONT)
            wait_for(folder, last, process)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    return left


@pytest.mark.parametrize("sign", KEPT_AFTER)
def test_a_killed_run_resumes_to_the_same_tables(images, clean, killed, sign):
    folder = killed[sign]
    resumed = nn2.run(images, folder, jobs=1)
    assert tables_of(folder) == tables_of(clean.folder) and not work_of(resumed) & KEPT_AFTER[sign]
    assert not list(folder.glob(".nn2/unfinished/*"))


def counts_in_log(text, pattern):
    return [int(count) for count in re.findall(pattern, text)]


def test_a_seventeenth_epoch_costs_sixteen_subtractions(tmp_path):
    frames, truth = draw_field((200, 232), supernovae=2)
    # The table has 16 nights, so the new frame is another exposure of one of them.
    extra = draw_field((200, 232), (1, 9), supernovae=2, bands=("i", "i"))[0][-1]
    images = write(tmp_path / "images", [(frame.data, frame.header) for frame in frames])
    settings = {"jobs": 1, "reference": images / "frame0.fits"}
    before = nn2.run(images, tmp_path / "run", **settings)
    logged = len((tmp_path / "run/nn2.log").read_text())
    extra.writeto(images / "new.fits")
    grown, fresh = (nn2.run(images, tmp_path / name, **settings) for name in ("run", "fresh"))

    log = (tmp_path / "run/nn2.log").read_text()[logged:]
    assert sum(counts_in_log(log, r"fitted (\d+) kernels")) == 16
    assert counts_in_log(log, r"subtracted (\d+) pairs, kept 120") == [16]
    assert [grown.record["timings"][stage]["tasks"] for stage in ("Measuring frames", "Warping")] == [1, 1]
    assert len(grown.pairs) == 136 and len(grown.candidates) == len(fresh.candidates)
    for position in zip(truth.x, truth.y, strict=True):
        number = nearest(before, *position)["id"]
        assert nearest(grown, *position)["id"] == number
        curve, expected = grown.lightcurve(number), fresh.lightcurve(nearest(fresh, *position)["id"])
        assert len(curve) == 17 and np.nanmax(np.abs(pulls(curve, expected["flux"]))) < 0.3
        assert np.ma.allclose(curve["fluxerr"], expected["fluxerr"], rtol=0.15)


@pytest.mark.parametrize(
    ("setting", "redone"),
    [
        ({}, set()),
        ({"baseline": "last"}, set()),
        ({"zpsys": "vega"}, set()),
        ({"at_pixel": [(60, 70)]}, CURVES),
        ({"threshold": 9}, SEARCH),
        ({"method": "paper"}, SEARCH | CURVES),
        ({"spatial_order": 0}, KERNELS | SEARCH | CURVES),
        ({"kernel_radius_px": 7}, {"Choosing stamps"} | KERNELS | SEARCH | CURVES),
        ({"sky_box_px": 64}, REDUCING),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_a_setting_redoes_only_what_depends_on_it(images, finished, setting, redone):
    logged = len((finished / "nn2.log").read_text())
    assert work_of(nn2.run(images, finished, jobs=1, **setting)) & REDUCING == redone
    if "threshold" in setting:
        assert "subtracted 0 pairs, kept 6" in (finished / "nn2.log").read_text()[logged:]


def test_changing_settings_back_gives_the_first_tables(images, clean, finished):
    nn2.run(images, finished, jobs=1, method="paper", spatial_order=0, partners=2, baseline="mean")
    assert tables_of(finished) != tables_of(clean.folder)
    nn2.run(images, finished, jobs=1)
    assert tables_of(finished) == tables_of(clean.folder)


def test_without_one_of_its_frames_a_run_keeps_its_grid_and_ids(images, clean, finished):
    for gone in sorted({path.name for path in images.iterdir()} - set(clean.record["references"])):
        run = nn2.run([path for path in images.iterdir() if path.name != gone], finished, jobs=1)
        assert run.record["references"] == clean.record["references"] and len(run.pairs) == 3
        assert nearest(run, *clean.candidates["x", "y"][0])["id"] == 1


def test_moved_inputs_are_not_reduced_again(images, finished, tmp_path):
    assert not work_of(nn2.run(shutil.copytree(images, tmp_path / "moved"), finished, jobs=1)) & REDUCING


class Killer(Silent):
    """Kills a process once the first PSF is fitted."""

    def __init__(self, pid):
        self.pid, self.label = pid, ""

    def start(self, label, total):
        self.label = label

    def advance(self):
        if self.label == "Fitting PSFs" and self.pid:
            os.kill(self.pid, signal.SIGKILL)
            self.pid = None


def test_a_cluster_gives_the_local_tables_even_if_a_worker_is_killed(images, clean, finished, tmp_path):
    distributed = pytest.importorskip("distributed")
    (curves,) = finished.glob("products/series/**/curves")
    shutil.rmtree(curves)
    with (
        two_workers(tmp_path / "dask") as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert command("run", images, "-o", finished, "--scheduler", cluster.scheduler_address).returncode == 0
        killer = Killer(min(client.run(os.getpid).values()))
        run = nn2.run(images, tmp_path / "killed", client=client, progress=killer)
        assert killer.pid is None and not run.failures
    assert "through dask" in (finished / "nn2.log").read_text() and work_of(nn2.open_run(finished)) >= CURVES
    assert tables_of(finished) == tables_of(tmp_path / "killed") == tables_of(clean.folder)
