"""Whole runs on many small frames, beside "one template": HOTPANTS subtracting each frame once."""

import contextlib
import shutil
import sys
from pathlib import Path

import numpy as np

import nn2
from benchmarks.costs import Cost, print_stages, run_commands
from benchmarks.peers import hotpants
from nn2.api.settings import settings_of
from nn2.engine.store.products import Store
from nn2.model.grid import Box
from nn2.model.reduction import REDUCTION, Reduction
from nn2.read.inputs import FrameFile, find_frames
from nn2.steps.series_products import forget_series, load_series

DIRTY_FRAMES = 48
ALL_PAIRS_FRAMES = 163
PARTNERS = 8
PEER_FRAMES = 5
"""HOTPANTS takes about as long for each frame, so a sample stands for all."""


def dirty_series(folder: Path, program: Path | None, scratch: Path) -> None:
    _time_run("Dirty series", _spread(_frames_in(folder), DIRTY_FRAMES), program, scratch)


def long_series(folder: Path, program: Path | None, scratch: Path) -> None:
    """All pairs of a part of it; then few partners, on a tenth of it and on the whole."""
    frames, options = _frames_in(folder), ("--partners", str(PARTNERS))
    _time_run("Long series, all pairs", _spread(frames, ALL_PAIRS_FRAMES), program, scratch)
    few = _spread(frames, max(len(frames) // 10, 2))
    title = f"Long series, {PARTNERS} partners"
    part = _time_run(title, few, program, scratch, *options)
    whole = _time_run(title, frames, program, scratch, *options)
    growth = f"time grows {whole.cpu_s / part.cpu_s:.1f} times, and memory {whole.peak_gb / part.peak_gb:.1f} times"
    print(f"\nFrom {len(few)} frames to {len(frames)}, {growth}.")


def _frames_in(folder: Path) -> list[FrameFile]:
    return sorted(find_frames([folder], settings_of(None, {}))[0], key=lambda frame: frame.path)


def _spread(frames: list[FrameFile], most: int) -> list[FrameFile]:
    return [frames[n] for n in np.linspace(0, len(frames) - 1, min(most, len(frames))).round().astype(int)]


def _time_run(title: str, frames: list[FrameFile], program: Path | None, scratch: Path, *options: str) -> Cost:
    output, paths = scratch / "series", [frame.path for frame in frames]
    cost = run_commands([sys.executable, "-m", "nn2", "run", *paths, "-o", output, "--jobs", 1, *options])
    run, (height, width) = nn2.open_run(output), frames[0].shape
    print(f"\n{title}: {len(frames)} frames of {width} × {height} px, {len(run.pairs)} pairs")
    print(f"    {len(run.candidates)} candidates, {len(run.rejected)} rejected detections")
    print_stages(output)
    print(f"    Whole run: {cost.cpu_s:.1f} s CPU, {cost.peak_gb:.2f} GB")
    if program and (peer_s := _hotpants_s(program, output, width, height, scratch)):
        times = cost.cpu_s / (peer_s * len(frames))
        print(f"    {times:.2f} times one template: HOTPANTS takes {peer_s:.2f} s a frame")
    shutil.rmtree(output)
    return cost


def _hotpants_s(program: Path, output: Path, width: int, height: int, scratch: Path) -> float | None:
    """Its CPU time to subtract the sharpest epoch from another, on the pixels of one frame."""
    store = Store(output)
    series = load_series(store, store.load(REDUCTION, Reduction).series[0])
    template, *others = sorted(series.epochs, key=lambda epoch: epoch.fwhm_px)
    left, bottom = max(series.shape[1] - width, 0) // 2, max(series.shape[0] - height, 0) // 2
    box = Box(left, bottom, min(left + width, series.shape[1]), min(bottom + height, series.shape[0]))
    times = []
    for epoch in others[:: max(len(others) // PEER_FRAMES, 1)]:
        with contextlib.suppress(ChildProcessError):  # it gives up on a frame with too few stars
            times.append(hotpants(program, template, epoch, box, scratch)[1])
    forget_series()
    if not times:
        print("    HOTPANTS failed on every frame that it was given.")
    return float(np.median(times)) if times else None
