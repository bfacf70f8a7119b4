"""The plan that a run announces as soon as it has read the headers, and corrects once it has seen the pixels."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from nn2.engine.context import Context
from nn2.model.cover import sampled_cover
from nn2.model.grid import Grid
from nn2.model.reduction import Reduction, SeriesHandle
from nn2.read.inputs import FrameFile
from nn2.steps.header_pointings import by_pointing
from nn2.steps.series_products import load_epochs
from nn2.subtraction.pairs import SAMPLED_EPOCHS
from nn2.subtraction.stamps import MAX_STAMPS
from nn2.warp.nights import group_epochs
from nn2.wording import counted

log = logging.getLogger(__name__)

T = TypeVar("T")

# CPU seconds of all stages, from the runs of scripts/benchmark.py. A factor of two does not matter here.
START_S = 2.0
FRAME_S, FRAME_S_PER_PIXEL = 0.3, 1.5e-7
"""Reading, detrending, characterising, registering and warping; an epoch's PSF, stamps and errors."""
PAIR_S, PAIR_S_PER_STAMP, PAIR_S_PER_PIXEL = 0.003, 1.2e-4, 7e-9
"""Its kernel, and its difference."""
SOURCE_S = 0.02
"""Vetting and photometry. Detections are mostly residuals and hits, and follow the number of sources in an epoch."""
POINTING_S = 6.0
"""In each band: its coadd, the screening of its stamps, its errors and its self-checks. Like `SOURCE_S`, it is
for a series that is long enough for those to take a full sample of its epochs."""
POINT_S = 0.006
"""One epoch of one light curve."""
POSITION_S = 0.03
"""Its rows, its plot, its stamps and the picture of its host."""
USUAL_SOURCES = 60
"""In a frame, until they are counted."""
NOTABLE_CHANGE = 1.3

NOTABLE_S = 60
MANY_POSITIONS = 100
SOURCES_WORTH_A_BAR = 2000
"""To go through fewer takes a second or two."""
LONG_S = 600
"""Longer than anyone watches a progress bar."""

SUGGESTED_PARTNERS = 8


@dataclass(frozen=True)
class _Band:
    epochs: int
    pixels: float
    sources: float
    """Both in a typical epoch."""
    pointings: int = 1
    """The sky that is covered, over that of an epoch. Only epochs of one pointing count as pairs."""

    def pairs(self, partners: int | None) -> int:
        others = max(self.epochs // self.pointings - 1, 0)
        return min(self.epochs * others // 2, self.epochs * (partners or others))

    def cpu_s(self, partners: int | None) -> float:
        pair_s = PAIR_S + PAIR_S_PER_STAMP * min(self.sources, MAX_STAMPS) + PAIR_S_PER_PIXEL * self.pixels
        sampled_share = min(self.epochs / self.pointings / SAMPLED_EPOCHS, 1)
        pointing_s = sampled_share * (POINTING_S + SOURCE_S * self.sources)
        return self.pairs(partners) * pair_s + self.pointings * pointing_s


def announce_plan(files: Sequence[FrameFile], context: Context) -> None:
    """Say how many frames, epochs and pairs there are, and how long they take."""
    bands = _bands_by_headers(files, context)
    context.announce(f"{_frames(files)}; {counted(context.runner.jobs, 'worker')}")
    for name, band in sorted(bands.items()):
        pairs = counted(band.pairs(context.config.partners), "pair")
        extent = f"up to {pairs}" if band.pointings == 1 else f"about {band.pointings} pointings and {pairs}"
        context.announce(f"Band {name}: {counted(band.epochs, 'epoch')}, {extent}")
    log.info("forecast: %.0f s of CPU", _cpu_s(files, bands, context.config.partners))
    _announce_time("From scratch it takes", files, bands, context)


def revise_plan(
    files: Sequence[FrameFile], sources: Mapping[str, int], grids: Sequence[Grid], context: Context
) -> None:
    """Give the time again if it is notably another, now that the frames' sources and places are known."""
    partners = context.config.partners
    sky_px = sum(grid.area_px for grid in grids)
    bands = {
        name: replace(band, pointings=int(np.clip(sky_px // band.pixels, 1, max(band.epochs // 2, 1))))
        for name, band in _bands([_science(files)], sources, context).items()
    }
    cpu_s = _cpu_s(files, bands, partners)
    log.info("forecast with the sources counted: %.0f s of CPU", cpu_s)
    if any(band.pointings > 1 for band in bands.values()):
        _announce_time("Over all its pointings, a run from scratch takes", files, bands, context)
        return
    change = cpu_s / _cpu_s(files, _bands_by_headers(files, context), partners)
    if not 1 / NOTABLE_CHANGE < change < NOTABLE_CHANGE:
        field = "rich" if change > 1 else "sparse"
        _announce_time(f"In so {field} a field, a run from scratch takes", files, bands, context)


def announce_positions(positions: int, reduction: Reduction, context: Context) -> None:
    """Say how long a table of positions takes, if that is long."""
    if positions <= MANY_POSITIONS:
        return
    sky_px = sum(field.grid.area_px for field in reduction.fields)
    covered_px = sum(_covered_px(handle, context) for handle in reduction.series)
    points = covered_px / sky_px  # of a typical position
    wall_s = positions * (POSITION_S + points * POINT_S) / context.runner.jobs
    if wall_s > NOTABLE_S:
        context.announce(f"From scratch, {counted(positions, 'position')} take {_roughly(wall_s)}.")


def with_progress(label: str, items: Sequence[T], sources: int, context: Context) -> Iterator[T]:
    """The items, for a loop of the main process that serves so many sources. If that takes long, it gets a bar."""
    if sources < SOURCES_WORTH_A_BAR or not items:
        yield from items
        return
    context.progress.start(label, len(items))
    for item in items:
        yield item
        context.progress.advance()


def _covered_px(handle: SeriesHandle, context: Context) -> float:
    """Of its core, added up over its epochs."""
    cover = sampled_cover(load_epochs(context.store, handle), handle.patch.own_core)
    return float(cover.mean(axis=1).sum()) * math.prod(handle.patch.core.shape)


def _bands_by_headers(files: Sequence[FrameFile], context: Context) -> dict[str, _Band]:
    return _bands(by_pointing(_science(files)), {}, context)


def _science(files: Sequence[FrameFile]) -> list[FrameFile]:
    return [file for file in files if file.meta.kind == "science"]


def _bands(pointings: Sequence[Sequence[FrameFile]], sources: Mapping[str, int], context: Context) -> dict[str, _Band]:
    sizes: dict[str, list[tuple[int, int]]] = defaultdict(list)
    visits: dict[str, Counter[int]] = defaultdict(Counter)
    for pointing, files in enumerate(pointings):
        for chips, *_ in group_epochs(files, context.config.stack):
            pixels = sum(chip.shape[0] * chip.shape[1] for chip in chips)
            sizes[chips[0].meta.band].append((pixels, sum(sources.get(chip.name, USUAL_SOURCES) for chip in chips)))
            visits[chips[0].meta.band][pointing] += 1
    bands = {}
    for name, epochs in sizes.items():
        typical_pixels, typical_sources = np.median(epochs, axis=0).tolist()
        # So many equal pointings would have as many pairs. A few strays make no second one.
        equal_pointings = len(epochs) ** 2 / sum(count**2 for count in visits[name].values())
        bands[name] = _Band(len(epochs), typical_pixels, typical_sources, round(equal_pointings))
    return bands


def _cpu_s(files: Sequence[FrameFile], bands: dict[str, _Band], partners: int | None) -> float:
    """For a run with an empty store."""
    frames_s = sum(FRAME_S + FRAME_S_PER_PIXEL * file.shape[0] * file.shape[1] for file in files)
    return START_S + frames_s + sum(band.cpu_s(partners) for band in bands.values())


def _announce_time(opening: str, files: Sequence[FrameFile], bands: dict[str, _Band], context: Context) -> None:
    choices = context.config.partners, SUGGESTED_PARTNERS
    wall_s, shorter_s = (_cpu_s(files, bands, partners) / context.runner.jobs for partners in choices)
    expected = f"{opening} {_roughly(wall_s)}."
    if shorter_s < wall_s / 2:
        expected += f" With --partners {SUGGESTED_PARTNERS}, it is {_roughly(shorter_s)}."
    if wall_s > LONG_S:
        log.warning("This is a long run, which more workers shorten and which can be resumed. %s", expected)
    elif wall_s > NOTABLE_S:
        context.announce(expected)


def _frames(files: Sequence[FrameFile]) -> str:
    kinds = Counter(file.meta.kind for file in files)
    if set(kinds) <= {"science"}:
        return counted(len(files), "frame")
    return f"{counted(len(files), 'frame')} ({', '.join(f'{count} {kind}' for kind, count in kinds.most_common())})"


def _roughly(seconds: float) -> str:
    return (
        f"roughly {counted(round(seconds / 60) or 1, 'minute')}"
        if seconds < 7200
        else f"roughly {seconds / 3600:.0f} hours"
    )
