"""Warp and stack each epoch onto each patch that it covers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from nn2.engine.context import Context
from nn2.engine.schedule.runner import Failure
from nn2.engine.step import Job
from nn2.engine.store.products import Store
from nn2.model.field import epoch_product
from nn2.model.frame import Epoch
from nn2.model.grid import Box, Patch
from nn2.psf.uniform import stack_with_one_psf
from nn2.steps.register import PlacedFrame
from nn2.steps.repair import repaired_frame
from nn2.steps.versions import WARPS
from nn2.warp.cover import epochs_on, touches
from nn2.warp.resample import warp
from nn2.warp.trim import trimmed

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


def plan_warps(patches: Sequence[Patch], epochs: dict[str, Exposures]) -> list[Warp]:
    """For each patch, those of the epochs that share some of its sky with another of their band."""
    bounds = {chip.handle.id: chip.placement.bounds for each in epochs.values() for chips in each for chip in chips}
    bands = {epoch: exposures[0][0].handle.file.meta.band for epoch, exposures in epochs.items()}
    warps = []
    for patch in patches:
        near = {}
        for epoch, exposures in epochs.items():
            touching = (tuple(chip for chip in chips if touches(bounds[chip.handle.id], patch)) for chips in exposures)
            if reaching := tuple(filter(None, touching)):
                near[epoch] = reaching
        placements = {epoch: [chip.placement for chips in own for chip in chips] for epoch, own in near.items()}
        warps += [Warp(patch, epoch, near[epoch]) for epoch in epochs_on(patch, placements, bands)]
    return warps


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


def _make_epoch(store: Store, job: Warp) -> Epoch:
    parts = [_stacked(store, batch, job.patch.box) for batch in _batches(job)]
    epoch = parts[0] if len(parts) == 1 else stack_with_one_psf([[part] for part in parts])
    return trimmed(epoch)


def _batches(job: Warp) -> list[Exposures]:
    """A night too long for the memory is stacked in parts, and then those are."""
    size = sum(map(len, job.exposures)) * math.prod(job.patch.box.shape) * _BYTES_PER_PIXEL
    count = max(1, min(math.ceil(size / STACK_BYTES), len(job.exposures) // LEAST_BATCH))
    return [job.exposures[first::count] for first in range(count)]


def _stacked(store: Store, exposures: Exposures, box: Box) -> Epoch:
    warped = [[warp(repaired_frame(store, chip), chip.placement, box) for chip in chips] for chips in exposures]
    return warped[0][0] if len(warped) == len(warped[0]) == 1 else stack_with_one_psf(warped)
