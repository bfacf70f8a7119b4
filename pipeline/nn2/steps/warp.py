"""Warp and stack each epoch onto each patch that it covers."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nn2.engine.context import Context
from nn2.engine.schedule.runner import Failure
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.field import epoch_product
from nn2.model.frame import Epoch
from nn2.model.grid import Box, Patch
from nn2.model.smooth import SmoothImage
from nn2.steps.register import PlacedFrame
from nn2.steps.repair import repaired_frame
from nn2.steps.versions import WARPS
from nn2.warp.cover import LEAST_COVER, covered_points
from nn2.warp.resample import warp
from nn2.warp.stack import stack

log = logging.getLogger(__name__)

STACK_BYTES = 800_000_000
"""Of warped chips in memory at once: ten dithers on a mosaic's patch, or ten whole chips."""

LEAST_BATCH = 3
"""Exposures in a partial stack: the fewest in which two outvote a third."""

_BYTES_PER_PIXEL = 9

Exposures = tuple[tuple[PlacedFrame, ...], ...]


@dataclass(frozen=True)
class Warp:
    """One epoch on one patch, and those of its chips that reach it."""

    patch: Patch
    epoch: str
    exposures: Exposures

    @property
    def product(self) -> str:
        return epoch_product(self.patch.name, self.epoch)

    @property
    def key(self) -> str:
        chips = [
            [(c.handle.key, c.repairs_key, c.placement.mapping, c.placement.scale) for c in each]
            for each in self.exposures
        ]
        return WARPS.key(self.patch.box, chips)


def plan_warps(patch: Patch, epochs: dict[str, Exposures]) -> list[Warp]:
    """The warps of one patch: those of the epochs that cover enough of it, and have a partner in their band there."""
    warps = []
    for epoch, exposures in epochs.items():
        covers = [[covered_points(chip.placement, patch.box) for chip in chips] for chips in exposures]
        reaching = tuple(
            tuple(chip for chip, cover in zip(chips, each, strict=True) if cover.any())
            for chips, each in zip(exposures, covers, strict=True)
            if np.any(each)
        )
        share = np.any([cover for each in covers for cover in each], axis=0).mean()
        own_area = sum(np.prod(chip.placement.bounds.shape) for chip in exposures[0])
        if share >= LEAST_COVER * min(1, own_area / np.prod(patch.box.shape)):
            warps.append(Warp(patch, epoch, reaching))
        elif reaching:
            log.info("%s covers only %.1f%% of patch %s, and is not used there", epoch, 100 * share, patch.name)
    bands = Counter(_band(each) for each in warps)
    return [each for each in warps if bands[_band(each)] > 1]


def make_warps(warps: Sequence[Warp], context: Context) -> dict[str, Failure]:
    """Fill the store with the warps that it lacks. Return what went wrong, by product."""
    jobs = [
        Job(
            product=each.product,
            key=each.key,
            subject=f"Warping {each.epoch} onto patch {each.patch.name}",
            make=partial(_make_epoch, job=each),
        )
        for each in warps
    ]
    failures = context.cache.make(WARPS, jobs)
    for job in jobs:
        if job.product in failures:
            context.problems.fail(job.subject, failures[job.product])
    return failures


def _band(warp: Warp) -> str:
    return warp.exposures[0][0].handle.file.meta.band


def _make_epoch(store: Store, job: Warp) -> Epoch:
    parts = [_stacked(store, batch, job.patch.box) for batch in _batches(job)]
    epoch = parts[0] if len(parts) == 1 else stack([[part] for part in parts])
    return replace(epoch, variance=SmoothImage.of(epoch.variance))


def _batches(job: Warp) -> list[Exposures]:
    """A night too long for the memory is stacked in parts, and then those are."""
    size = sum(map(len, job.exposures)) * math.prod(job.patch.box.shape) * _BYTES_PER_PIXEL
    count = max(1, min(math.ceil(size / STACK_BYTES), len(job.exposures) // LEAST_BATCH))
    return [job.exposures[first::count] for first in range(count)]


def _stacked(store: Store, exposures: Exposures, box: Box) -> Epoch:
    warped = [[warp(repaired_frame(store, chip), chip.placement, box) for chip in chips] for chips in exposures]
    return warped[0][0] if len(warped) == len(warped[0]) == 1 else stack(warped)
