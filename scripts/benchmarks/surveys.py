"""A whole survey, its last night, one more position, and a survey of ten times the sky."""

import filecmp
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

import nn2
from benchmarks.costs import Cost, print_stages, run_commands
from benchmarks.peers import hotpants
from nn2.engine.store.products import Store
from nn2.model.grid import Box
from nn2.model.reduction import REDUCTION, Reduction
from nn2.steps.series_products import forget_series, load_epochs

TABLES = ("candidates.ecsv", "lightcurves.ecsv", "rejected.ecsv", "matrices.fits")
POSITIONS = 1000


def one_template_s_per_px(field: Path, program: Path, scratch: Path) -> float:
    """HOTPANTS's CPU time for each pixel: the median of three pairs of a field's frames, which nn2 has aligned."""
    output = scratch / "aligned"
    run_commands(_nn2("run", *sorted(field.glob("*.fits"))[:4], "-o", output))
    store = Store(output)
    epochs = load_epochs(store, store.load(REDUCTION, Reduction).series[0])
    template, *others = sorted(epochs, key=lambda epoch: epoch.fwhm_px)
    height, width = template.pixels.shape
    times = [hotpants(program, template, epoch, Box(0, 0, width, height), scratch)[1] for epoch in others]
    forget_series()
    print(f"HOTPANTS takes {np.median(times):.2f} s for a pair of {width} × {height} px")
    return float(np.median(times)) / (height * width)


def whole_survey(survey: Path, output: Path, peer_s_per_px: float | None) -> Cost:
    """Run a folder of `make_survey` on one core, and weigh it against its input."""
    frames = sorted(survey.glob("images/*/*.fits"))
    pixels = sum(fits.getval(path, "NAXIS1") * fits.getval(path, "NAXIS2") for path in frames)
    cost = run_commands(_run(survey, output, 1))
    print(f"\nSurvey of {len(frames)} frames: {cost.cpu_s:.0f} s CPU, {cost.wall_s:.0f} s wall, {cost.peak_gb:.2f} GB")
    print_stages(output)
    print(f"    {1e6 * cost.cpu_s / pixels:.2f} s for each million pixels")
    print(f"    The folder is {_bytes(output) / _bytes(survey / 'images'):.1f} times the input")
    if peer_s_per_px:
        print(f"    {cost.cpu_s / (peer_s_per_px * pixels):.2f} times one template")
    return cost


def two_workers(survey: Path, finished: Path, one: Cost, scratch: Path) -> None:
    two = run_commands(_run(survey, scratch / "survey-two", 2))
    speed = one.wall_s / two.wall_s
    print(f"Two workers: {speed:.2f} times as fast; results {agreement(finished, scratch / 'survey-two')}")
    both = run_commands(_run(survey, scratch / "survey-left", 1), _run(survey, scratch / "survey-right", 1))
    print(f"    That is {both.wall_s / 2 / two.wall_s:.0%} of the throughput of two independent runs")


def on_a_cluster(survey: Path, finished: Path, scratch: Path) -> None:
    """On two dask workers of this machine."""
    from distributed import LocalCluster

    output, on_loopback = scratch / "cluster", {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=on_loopback,
        local_directory=str(scratch / "dask"),
    ) as cluster:
        cost = run_commands([*_run(survey, output, 1), "--scheduler", cluster.scheduler_address])
    print(f"On two dask workers: {cost.wall_s:.0f} s wall; results {agreement(finished, output)}")


def agreement(first: Path, second: Path) -> str:
    return "identical" if all(filecmp.cmp(first / name, second / name, shallow=False) for name in TABLES) else "DIFFER"


def last_night(survey: Path, fresh: Cost, scratch: Path) -> None:
    *earlier, last = sorted((survey / "images").iterdir())
    output = scratch / "nightly"
    run_commands(_nn2("run", *earlier, "--catalog", survey / "catalog.csv", "-o", output))
    cost = run_commands(_nn2("add", output, last, "--jobs", 1))
    print(f"\nAdding night {len(earlier) + 1}: {cost.cpu_s:.0f} s CPU, {cost.cpu_s / fresh.cpu_s:.0%} of a fresh run")
    print_stages(output)


def one_more_position(finished: Path, scratch: Path) -> None:
    """The positions lie near sources of the constant sky, and so on the frames."""
    output, rng = shutil.copytree(finished, scratch / "positions"), np.random.default_rng(0)
    sources = nn2.open_run(output).sources
    chosen = sources[rng.integers(len(sources), size=POSITIONS + 1)]
    ra, dec = (np.array(chosen[name]) + rng.normal(0, 5 / 3600, len(chosen)) for name in ("ra", "dec"))
    Table({"ra": ra[1:] % 360, "dec": dec[1:]}).write(scratch / "positions.csv")
    many = run_commands(_nn2("measure", output, "--positions", scratch / "positions.csv", "--jobs", 1))
    one = run_commands(_nn2("measure", output, "--at", f"{ra[0] % 360},{dec[0]}", "--jobs", 1))
    print(f"\n{POSITIONS} positions: {many.cpu_s:.0f} s CPU; one more: {one.cpu_s:.0f} s, {one.cpu_s / many.cpu_s:.0%}")


def _run(survey: Path, output: Path, jobs: int) -> list[Any]:
    return _nn2("run", survey / "images", "--catalog", survey / "catalog.csv", "-o", output, "--jobs", jobs)


def _nn2(*arguments: Any) -> list[Any]:
    return [sys.executable, "-m", "nn2", *arguments]


def _bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
