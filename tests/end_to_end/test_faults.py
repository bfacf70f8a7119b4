"""What a whole run does, says and returns when something is wrong."""

import os
import resource
import signal
from dataclasses import dataclass

import numpy as np
import psutil
import pytest
from astropy.io import fits

import nn2
from nn2.engine.store.folder import RunFolder
from nn2.engine.store.products import Store
from nn2.steps import psf as psf_step
from nn2.steps import subtract as subtract_step
from plain_series import GAIN, SKY, SUPERNOVA, command, draw, nearest, start, tables_of, wait_for, write


def run(images, folder, *options):
    return command("run", images, "-o", folder, "--jobs", 1, *options)


def assert_refused(result, status, *words):
    """The error is the last line, and the only one."""
    errors = [line for line in result.stderr.splitlines() if line.startswith("nn2: ")]
    assert result.returncode == status and errors == result.stderr.splitlines()[-1:], result.stderr
    assert all(word in errors[0] for word in words) and "Traceback" not in result.stderr, result.stderr


def test_a_failed_patch_stops_no_other_and_is_tried_again(images, tmp_path, monkeypatch):
    (tmp_path / "nn2.toml").write_text("patch_px = 200")
    options = "--config", tmp_path / "nn2.toml", "--reference", images / "frame0.fits"
    describe, calls = psf_step.make_coadd, []

    def fail_once(*arguments):
        calls.append(arguments)
        return 1 / 0 if len(calls) == 1 else describe(*arguments)

    monkeypatch.setattr(psf_step, "make_coadd", fail_once)
    assert_refused(run(images, tmp_path / "run", *options), 1, "incomplete", "ZeroDivisionError")
    partial = nn2.open_run(tmp_path / "run")
    assert len(partial.failures) == 1 and len(set(partial.pairs["patch"])) == 3 and nearest(partial, *SUPERNOVA)
    assert "Traceback" in (tmp_path / "run/nn2.log").read_text()

    assert run(images, tmp_path / "run", *options).returncode == 0
    whole = nn2.open_run(tmp_path / "run")
    assert not whole.failures and len(whole.pairs) == 4 * 6 and len(whole.candidates) == 1
    with pytest.raises(nn2.NN2Error, match="several patches"):
        whole.difference(3, 1)


def test_ctrl_c_leaves_no_process_and_the_run_resumes(images, clean, tmp_path):
    def heed_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # tests that run as a background job inherit SIG_IGN

    with start("run", images, "-o", tmp_path, "--jobs", 2, start_new_session=True, preexec_fn=heed_ctrl_c) as process:
        wait_for(tmp_path, "products/frames/*.npz", process)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 130 and "Traceback" not in errors
    assert len(children) >= 2
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=2)[1])
    assert run(images, tmp_path).returncode == 0 and tables_of(tmp_path) == tables_of(clean.folder)


def test_a_folder_in_use_is_refused(images, finished):
    with RunFolder(finished):
        assert_refused(run(images, finished), 1, "in use", str(os.getpid()))
        assert_refused(command("measure", finished, "--at-pixel", "50,50"), 1, "in use")
        assert len(nn2.open_run(finished).candidates) == 1
    assert run(images, finished).returncode == 0


@pytest.mark.parametrize("largest_file", [2_000, 300_000], ids=["even the log", "at the warps"])
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(images, clean, tmp_path, largest_file):
    with start("run", images, "-o", tmp_path, "--jobs", 1) as process:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (largest_file, largest_file))
        _, errors = process.communicate()
    assert process.returncode == 1 and "the disk is full" in errors and "Traceback" not in errors, errors
    assert run(images, tmp_path).returncode == 0 and tables_of(tmp_path) == tables_of(clean.folder)


def test_damaged_products_are_noticed_and_made_again(images, clean, finished):
    products = sorted((finished / "products").rglob("*.npz"))
    for path in products:
        path.write_bytes(path.read_bytes()[:-40])
    assert_refused(command("measure", finished, "--at-pixel", "50,50"), 1, "Repeat the `nn2 run`")
    result = run(images, finished)
    assert result.returncode == 0 and "is damaged" in result.stderr
    assert tables_of(finished) == tables_of(clean.folder)


@dataclass(frozen=True)
class Psf:
    """As another version might have stored it."""

    width: float


def test_whole_products_that_cannot_be_decoded_are_made_again(images, clean, finished):
    store = Store(finished)
    for name in store.names("series") + store.names("fields"):
        if "/psfs/" in name or name.startswith("fields"):
            store.save(name, store.key_of(name), Psf(1.0))
    result = run(images, finished)
    assert result.returncode == 0 and result.stderr.count("are made again") == 3, result.stderr
    assert tables_of(finished) == tables_of(clean.folder)


def test_files_of_others_are_never_removed_or_overwritten(images, finished, tmp_path):
    names = "notes.txt", "plots/mine.png", "products/series/mine.npz", "differences/mine.fits", "inputs/mine.fits"
    for name in names:
        (finished / name).parent.mkdir(exist_ok=True)
        (finished / name).write_text("mine")
    nn2.run(images, finished, jobs=1, write_differences=True, threshold=1000)
    assert [path.name for path in (finished / "plots").iterdir()] == ["mine.png"]
    assert all((finished / name).read_text() == "mine" for name in names)

    (tmp_path / "other").mkdir()
    (tmp_path / "other/candidates.ecsv").write_text("mine")
    assert_refused(run(images, tmp_path / "other"), 1, "candidates.ecsv")
    assert (tmp_path / "other/candidates.ecsv").read_text() == "mine"


def test_bad_frames_are_listed_and_change_nothing(images, clean, tmp_path):
    noise = np.random.default_rng(1).normal(900, 20, (200, 232)).astype(np.float32)
    header = fits.Header({"FILTER": "r", "MJD-AVG": 58030.3})
    folder = write(tmp_path / "bad", [(noise, header), (draw(seed=2)[0][0], header)], "bad")
    (folder / "bad2.fits").write_bytes((images / "frame1.fits").read_bytes()[:9000])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(images, tmp_path / "run", folder)
    assert result.returncode == 0 and "Inputs: 4 of 7 used" in result.stdout
    unused = nn2.open_run(tmp_path / "run").epochs[4:]
    for row, cause in zip(unused, ("no stars", "another field", "truncated"), strict=True):
        assert cause in row["reason"] and f"{row['file']}: " in result.stderr
    assert tables_of(tmp_path / "run")["lightcurves"] == tables_of(clean.folder)["lightcurves"]
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_the_output_folder_may_lie_among_the_inputs_but_not_be_one(tmp_path):
    images = write(tmp_path, draw()[::2])
    assert_refused(run(images, images), 2, "also an input")
    for _ in range(2):
        assert len(nn2.run(images, images / "run", jobs=1, write_differences=True).epochs) == 2


def test_fewer_than_two_usable_frames(images, tmp_path):
    assert_refused(run(images / "frame0.fits", tmp_path / "one"), 1, "Nothing to subtract", "1 readable")
    blank = write(tmp_path / "blank", [(np.ones((64, 80), np.float32), None)])
    assert_refused(run(images / "frame0.fits", tmp_path / "two", blank), 1, "Nothing to subtract", "blank")
    assert_refused(command("measure", tmp_path / "two", "--at-pixel", "5,5"), 1, "no finished run")


@pytest.mark.parametrize(
    ("options", "word"),
    [
        (("--at", "here"), "here"),
        (("--at", "150,95"), "95"),
        (("--at-pixel", "3"), "3"),
        (("--baseline", "soon"), "soon"),
        (("--method", "best"), "best"),
        (("--partners", "1"), "partners"),
        (("--colour", "red"), "--colour"),
    ],
)
def test_wrong_usage_is_status_2_before_any_work(images, tmp_path, options, word):
    result = run(images, tmp_path / "run", *options)
    assert result.returncode == 2 and word in result.stderr and not (tmp_path / "run").exists()


@pytest.mark.parametrize("option", ["--config", "--catalog", "--manifest", "--positions", "--reference"])
def test_a_missing_file_is_named_before_any_work(images, tmp_path, option):
    result = run(images, tmp_path / "run", option, tmp_path / "absent.csv")
    assert result.returncode in (1, 2) and "absent.csv" in result.stderr.splitlines()[-1]
    assert not (tmp_path / "run/products/frames").exists()


def test_starless_patches_are_named_and_spoil_no_other(tmp_path, caplog):
    frames = []
    for n, (pixels, header) in enumerate(draw()):
        wide = np.random.default_rng(n).poisson(SKY * GAIN, (len(pixels), 592)) / GAIN
        wide[:, :150] = pixels[:, :150]
        frames.append((wide.astype(np.float32), header))
    images = write(tmp_path / "images", frames)
    result = nn2.run(images, tmp_path / "run", jobs=1, patch_px=200, reference=images / "frame0.fits")
    assert not result.failures and nearest(result, *SUPERNOVA)
    assert "not searched: band r on patch r00c01" in caplog.text


def test_kernels_of_an_interrupted_run_are_not_measured_with(images, clean, finished, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(subtract_step, "calibrate", interrupt)
        nn2.run(images, finished, jobs=1, spatial_order=0)
    with pytest.raises(nn2.NN2Error, match="Repeat the `nn2 run` command"):
        nn2.measure_at(finished, at_pixel=[SUPERNOVA])
    assert tables_of(nn2.run(images, finished, jobs=1).folder) == tables_of(clean.folder)
