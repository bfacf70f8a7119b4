"""Which frames a chip's defects are learned from, and what each of them is then corrected by."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.characterise.repairs import Repairs
from nn2.model.cover import sample_points
from nn2.model.frame import CleanFrame, FrameSummary
from nn2.model.grid import Box
from nn2.register.placement import Placement
from nn2.warp.chip_defects import Exposure, learn_defects
from nn2.warp.returning import flux_with_hits, starlight_among_hits

log = logging.getLogger(__name__)

MOST_FRAMES = 24
"""Defects are learned from runs of at most so many frames in time, since hot pixels come and go."""
PARTNERS, MOST_PARTNERS = 3, 6
"""The median of so many is free of the trails of any one. It may take more to cover all of a frame so deep."""
LEAST_NEW_SKY = 0.15
"""Of a frame: what a partner must add."""
AFTERIMAGE_DAYS, FORERUNNERS = 1 / 24, 2
"""A detector remembers for about so long, and over so many exposures."""


@dataclass(frozen=True)
class DefectBatch:
    """Frames of one chip that are examined together."""

    members: tuple[str, ...]
    """Their identifiers, in order of those, so that no time changes the order of a sum."""
    doublings: int
    """The number of binary digits of the count of the chip's frames, when the batch was formed."""
    partners: tuple[tuple[str, ...], ...] = ()
    """For each member, the frames of its band that show what is constant on its sky."""


def choose_batches(
    frames: Mapping[str, FrameSummary], placements: Mapping[str, Placement], before: Mapping[str, DefectBatch]
) -> dict[str, DefectBatch]:
    """The batch of each of a field's frames, by their identifiers.

    A frame keeps its batch until its chip's frames have doubled, so that one new frame does not change all epochs.
    """
    batches: dict[str, DefectBatch] = {}
    bounds = {identifier: placement.bounds for identifier, placement in placements.items()}
    for in_time in _by_chip(frames):
        doublings = len(in_time).bit_length()
        for run in np.array_split(in_time, math.ceil(len(in_time) / MOST_FRAMES)):
            members = tuple(sorted(run.tolist()))
            kept = {each: old for each in members if (old := before.get(each)) and _holds(old, doublings, frames)}
            if len(kept) < len(members):
                partners = tuple(_partners(each, members, frames, placements, bounds) for each in members)
                kept = dict.fromkeys(members, DefectBatch(members, doublings, partners)) | kept
            batches |= kept
    return batches


def find_forerunners(frames: Mapping[str, FrameSummary]) -> dict[str, list[str]]:
    """For each frame, those that its chip took just before it, latest first. They may be of any field."""
    forerunners = {}
    for in_time in _by_chip(frames):
        mjd = [frames[each].meta.mjd or np.nan for each in in_time]
        for n, identifier in enumerate(in_time):
            earlier = range(n - 1, max(n - FORERUNNERS, 0) - 1, -1)
            forerunners[identifier] = [in_time[k] for k in earlier if 0 < mjd[n] - mjd[k] < AFTERIMAGE_DAYS]
    return forerunners


def _by_chip(frames: Mapping[str, FrameSummary]) -> list[list[str]]:
    """The identifiers of each chip's frames, in order of time."""
    chips = defaultdict(list)
    for identifier, frame in frames.items():
        chips[tuple(frame.shape), frame.meta.camera_name, frame.meta.chip].append(identifier)
    return [sorted(own, key=lambda each: (frames[each].meta.mjd or 0, each)) for own in chips.values()]


def _holds(batch: DefectBatch, doublings: int, frames: Mapping[str, FrameSummary]) -> bool:
    """Whether an earlier run's batch still has all its frames, in their bands."""
    if batch.doublings != doublings or len(batch.partners) != len(batch.members):
        return False
    groups = [(member, *partners) for member, partners in zip(batch.members, batch.partners, strict=True)]
    are_present = all(each in frames for group in groups for each in group)
    return are_present and all(len({frames[each].meta.band for each in group}) == 1 for group in groups)


def _partners(
    own: str,
    members: Sequence[str],
    frames: Mapping[str, FrameSummary],
    placements: Mapping[str, Placement],
    bounds: Mapping[str, Box],
) -> tuple[str, ...]:
    """Frames of its band that cover its sky: those of its batch first, and of those the deep ones with its seeing."""

    def rank(other: str) -> tuple[bool, float, str]:
        seeing = [frames[each].fwhm_px * placements[each].mapping.magnification for each in (own, other)]
        noise = frames[other].noise * placements[other].scale / placements[other].mapping.magnification
        return other not in members, noise * (max(seeing) / min(seeing)) ** 2, other

    band = frames[own].meta.band
    others = [each for each in frames if each != own and frames[each].meta.band == band]
    points = sample_points(bounds[own], 6)
    chosen: list[str] = []
    depth = np.zeros(len(points), int)
    for other in sorted((each for each in others if min(bounds[each].overlap(bounds[own]).shape) > 0), key=rank):
        covers = bounds[other].contains(*points.T)
        if np.mean(covers & (depth < PARTNERS)) >= LEAST_NEW_SKY and len(chosen) < MOST_PARTNERS:
            chosen.append(other)
            depth += covers
    return tuple(chosen)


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
