"""Which frames a chip's defects are learned from, and what each of them is then corrected by."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.characterise.repairs import Repairs
from nn2.model.frame import CleanFrame, FrameSummary
from nn2.warp.chip_defects import Exposure, learn_defects
from nn2.warp.returning import flux_with_hits, starlight_among_hits

log = logging.getLogger(__name__)

MOST_FRAMES = 24
"""Defects are learned from runs of at most so many frames in time, since hot pixels come and go."""


@dataclass(frozen=True)
class DefectBatch:
    """Frames of one chip that are examined together."""

    members: tuple[str, ...]
    """Their identifiers, in order of those, so that no time changes the order of a sum."""
    doublings: int
    """The number of binary digits of the count of the chip's frames, when the batch was formed."""


def choose_batches(frames: Mapping[str, FrameSummary], before: Mapping[str, DefectBatch]) -> dict[str, DefectBatch]:
    """The batch of each of a field's frames, by their identifiers.

    A frame keeps its batch until its chip's frames have doubled, so that one new frame does not change all epochs.
    """
    chips = defaultdict(list)
    for identifier, frame in frames.items():
        chips[tuple(frame.shape), frame.meta.camera_name, frame.meta.chip].append(identifier)
    batches = {}
    for identifiers in chips.values():
        in_time = sorted(identifiers, key=lambda identifier: (frames[identifier].meta.mjd or 0, identifier))
        doublings, present = len(in_time).bit_length(), set(in_time)
        for run in np.array_split(in_time, math.ceil(len(in_time) / MOST_FRAMES)):
            fresh = DefectBatch(tuple(sorted(run.tolist())), doublings)
            for identifier in fresh.members:
                old = before.get(identifier, fresh)
                batches[identifier] = old if old.doublings == doublings and present.issuperset(old.members) else fresh
    return batches


def learn_repairs(batch: Sequence[Exposure]) -> list[Repairs]:
    """For each frame: the defects that it shares with the others, and its stars that were taken for cosmic rays."""
    defects = learn_defects(batch)
    frames = [exposure.load() for exposure in batch]
    catalogues = [(_with_hits(frame), exposure.placement) for frame, exposure in zip(frames, batch, strict=True)]
    repairs = []
    for number, (frame, found) in enumerate(zip(frames, defects, strict=True)):
        band = frame.summary.meta.band
        others = [each for n, each in enumerate(catalogues) if n != number and each[0].meta.band == band]
        restored = starlight_among_hits(frame, batch[number].placement, others)
        repairs.append(replace(found, restored=restored))
        log.info(
            "%s: %d warm or cool pixels corrected, %d more flagged, %d given back to stars",
            frame.summary.name, found.shifted.size, found.bad.size, restored.size,
        )  # fmt: skip
    return repairs


def _with_hits(frame: CleanFrame) -> FrameSummary:
    return replace(frame.summary, sources=replace(frame.summary.sources, flux=flux_with_hits(frame)))
