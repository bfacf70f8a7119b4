#!/usr/bin/env python3
"""Time nn2 beside its peers on a chip, a long series, a dirty one and surveys. Each is a folder, and may be left out.

    scripts/benchmark.py CHIP --long FRAMES --dirty FRAMES --hotpants PATH
    scripts/benchmark.py --survey SURVEY --growth SMALL LARGE --field FRAMES --hotpants PATH

The peers get frames that nn2 has aligned, as they cannot align. sfft's CPU back end runs if it is installed.
All times are CPU seconds unless they say otherwise. Run it twice after installing, or the first time compiles.
"""

import argparse
import importlib.util
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import nn2
from benchmarks import surveys
from benchmarks.costs import Cost, print_stages, run_commands, timed
from benchmarks.peers import ORDER, RADIUS, hotpants, sfft
from benchmarks.series import dirty_series, long_series
from nn2.engine.schedule.resources import tune_process
from nn2.engine.schedule.tasks import one_blas_thread
from nn2.engine.store.products import Store
from nn2.errors import FitError
from nn2.model.cover import sampled_cover
from nn2.model.flags import UNUSABLE
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.model.reduction import REDUCTION, Reduction
from nn2.psf.coadd import make_coadd
from nn2.psf.fit import fit_psf
from nn2.steps.series_products import load_series
from nn2.subtraction.difference import whole_differences
from nn2.subtraction.fit import KernelFit, fit_kernels
from nn2.subtraction.pairs import choose_pairs
from nn2.subtraction.series import Series, by_convolved
from nn2.subtraction.setup import set_up_kernels
from nn2.subtraction.single import subtract_pair

PEER_PAIRS = 3
SFFT_SIDE = 1024


def whole_runs(frames: Path, scratch: Path, scaling: bool) -> Cost:
    def command(name: str, jobs: int) -> list[Any]:
        return [sys.executable, "-m", "nn2", "run", frames, "-o", scratch / name, "--jobs", jobs]

    one = run_commands(command("one", 1))
    print(f"Whole run, 1 worker:  {one.cpu_s:6.1f} s CPU {one.wall_s:6.1f} s wall {one.peak_gb:5.2f} GB")
    print_stages(scratch / "one")
    if scaling:
        two = run_commands(command("two", 2))
        print(f"Whole run, 2 workers: {two.cpu_s:6.1f} s CPU {two.wall_s:6.1f} s wall {two.peak_gb:5.2f} GB")
        agreement = surveys.agreement(scratch / "one", scratch / "two")
        print(f"    {one.wall_s / two.wall_s:.2f} times as fast; results {agreement}")
        both = run_commands(command("left", 1), command("right", 1))
        print(f"    two independent runs at once: {2 * one.wall_s / both.wall_s:.2f} times the throughput of one")
    return one


def all_pairs(epochs: tuple[Epoch, ...]) -> int:
    """Stars, PSFs, stamps, kernels, and every whole difference with its variance and mask."""
    coadd, count = make_coadd(epochs), 0
    psfs = [fit_psf(epoch, coadd.stars) for epoch in epochs]
    setup = set_up_kernels(coadd, epochs, psfs, radius=RADIUS)
    basis, stamps = setup.basis, setup.stamps
    sides = [setup.side(epoch, psf) for epoch, psf in zip(epochs, psfs, strict=True)]
    for convolved, targets in by_convolved(choose_pairs(psfs, sampled_cover(epochs), [], None)):
        results = fit_kernels(sides[convolved], [sides[n] for n in targets], stamps, basis, ORDER)
        kernels = {n: fit.kernel for n, fit in zip(targets, results, strict=True) if isinstance(fit, KernelFit)}
        count += len(whole_differences(epochs[convolved], [epochs[n] for n in kernels], list(kernels.values()), basis))
    return count


def residuals(image: np.ndarray, mask: np.ndarray, stars: np.ndarray, series: Series) -> np.ndarray:
    """RMS of a difference in small boxes on constant stars, and on empty places."""
    side, figures = 2 * round(1.5 * series.coadd.fwhm_px) + 1, []
    for places in (stars, series.coadd.empty[:: max(1, len(series.coadd.empty) // 2000)]):
        boxes = [Box.around(x, y, side) for x, y in places]
        # The programs mask different margins around an edge or a saturated star.
        boxes = [box for box in boxes if not box.grown(2 * RADIUS).cut(mask, UNUSABLE).max() & UNUSABLE]
        figures.append(np.sqrt(np.mean(np.concatenate([box.cut(image)[box.cut(mask) == 0] for box in boxes]) ** 2)))
    return np.array(figures)


def compare_pairs(series: Series, program: Path | None, scratch: Path) -> float | None:
    """Subtract a few pairs with each program. Returns HOTPANTS's time for one."""
    # A pre-convolution lowers the noise per pixel, which would flatter nn2.
    plain = [pair for pair, kernel in series.kernels.items() if not kernel.smoothing]
    whole, peer_times = Box(0, 0, *series.shape[::-1]), []
    print(f"\n{'One pair':34}{'CPU s':>7}{'RMS at stars':>14}{'on empty sky':>14}")
    for n, pair in enumerate(plain[len(plain) // 6 :: max(1, len(plain) // PEER_PAIRS)][:PEER_PAIRS]):
        sharp, broad = (series.epochs[index] for index in pair)
        try:
            single, cpu_s = timed(partial(subtract_pair, (sharp, broad), RADIUS, ORDER))
        except FitError as error:
            print(f"epochs {pair}: {error}")
            continue
        rows = {"nn2, aligned epochs": (single.difference.pixels, cpu_s, whole)}
        call = partial(nn2.subtract, broad.pixels, sharp.pixels, aligned=True, kernel_radius_px=RADIUS)
        result, cpu_s = timed(partial(call, spatial_order=ORDER))
        rows["nn2.subtract, bare arrays"] = result.difference, cpu_s, whole
        if program:
            rows["HOTPANTS"] = *hotpants(program, sharp, broad, whole, scratch), whole
            peer_times.append(rows["HOTPANTS"][1])
        if n == 0 and importlib.util.find_spec("sfft"):
            part = replace(whole, x1=min(whole.x1, SFFT_SIDE), y1=min(whole.y1, SFFT_SIDE))
            rows[f"nn2, first {SFFT_SIDE}² px"] = part.cut(single.difference.pixels), np.nan, part
            rows[f"sfft, first {SFFT_SIDE}² px"] = *sfft(series, sharp, broad, part, scratch), part
        print(f"epochs {pair[1] + 1} - {pair[0] + 1}")
        for name, (image, cpu_s, box) in rows.items():
            at_stars, on_sky = residuals(image, box.cut(sharp.mask) | box.cut(broad.mask), series.stamps, series)
            print(f"    {name:30}{cpu_s:7.2f}{at_stars:14.3f}{on_sky:14.3f}")
    return float(np.median(peer_times)) if peer_times else None


def chip(frames: Path, program: Path | None, scratch: Path, scaling: bool) -> None:
    """Time whole runs and single pairs, and compare what each program leaves in a difference."""
    run = whole_runs(frames, scratch, scaling)
    store = Store(scratch / "one")
    series = load_series(store, store.load(REDUCTION, Reduction).series[0])
    count, cpu_s = timed(partial(all_pairs, series.epochs))
    print(f"\n{count} pairs of {series.shape[1]} × {series.shape[0]} px: {cpu_s:.1f} s, {cpu_s / count:.3f} s each")
    if peer := compare_pairs(series, program, scratch):
        print(f"\nThe whole run costs as much as {run.cpu_s / peer:.1f} HOTPANTS subtractions of {peer:.2f} s.")
        print(f"Over all pairs, nn2 subtracts {peer * count / cpu_s:.1f} times as fast as HOTPANTS.")


def time_surveys(arguments: argparse.Namespace, scratch: Path) -> None:
    peer = arguments.field and arguments.hotpants
    peer_s_per_px = surveys.one_template_s_per_px(arguments.field, arguments.hotpants, scratch) if peer else None
    if arguments.survey:
        fresh = surveys.whole_survey(arguments.survey, scratch / "survey", peer_s_per_px)
        if not arguments.no_scaling:
            surveys.two_workers(arguments.survey, scratch / "survey", fresh, scratch)
        surveys.last_night(arguments.survey, fresh, scratch)
        surveys.one_more_position(scratch / "survey", scratch)
    for n, survey in enumerate(arguments.growth or ()):
        surveys.whole_survey(survey, scratch / f"growth-{n}", peer_s_per_px)
    if arguments.growth and not arguments.no_scaling:
        surveys.on_a_cluster(arguments.growth[1], scratch / "growth-1", scratch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("chip", type=Path, nargs="?", help="one band's frames of one field")
    parser.add_argument("--long", type=Path, metavar="FRAMES", help="hundreds of frames")
    parser.add_argument("--dirty", type=Path, metavar="FRAMES", help="frames with warm pixels and hits")
    parser.add_argument("--survey", type=Path, help="a folder of make_survey")
    parser.add_argument("--growth", type=Path, nargs=2, metavar=("SMALL", "LARGE"), help="two such folders, to compare")
    parser.add_argument("--field", type=Path, metavar="FRAMES", help="on which HOTPANTS is timed for the surveys")
    parser.add_argument("--hotpants", type=Path, metavar="PATH", help="the HOTPANTS executable")
    parser.add_argument("--no-scaling", action="store_true", help="skip the runs with two workers")
    arguments = parser.parse_args()
    if not (arguments.chip or arguments.long or arguments.dirty or arguments.survey or arguments.growth):
        parser.error("name at least one folder of frames")
    tune_process()  # as in a run
    with tempfile.TemporaryDirectory() as folder, one_blas_thread():
        if arguments.chip:
            chip(arguments.chip, arguments.hotpants, Path(folder), not arguments.no_scaling)
        if arguments.dirty:
            dirty_series(arguments.dirty, arguments.hotpants, Path(folder))
        if arguments.long:
            long_series(arguments.long, arguments.hotpants, Path(folder))
        time_surveys(arguments, Path(folder))


if __name__ == "__main__":
    main()
