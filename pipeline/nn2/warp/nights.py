"""Which frames make one exposure, and which exposures make one epoch."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from nn2.model.frame import FrameSummary
from nn2.model.grid import Box
from nn2.model.pointing import shares_pointing
from nn2.read.inputs import FrameFile

Exposure = tuple[FrameFile, ...]
"""The chips that were read out together; for most cameras, one frame."""

DAYLIGHT_DAYS = 9 / 24
"""Where the site is unknown, a pause this long ends a night. Even a summer night leaves a longer one."""

LONGEST_NIGHT_DAYS = 16 / 24
"""Ends a night where there is no pause, as in space."""


def group_epochs(
    files: Sequence[FrameFile], stack: str | None, outlines: Mapping[str, Box] | None = None
) -> list[tuple[Exposure, ...]]:
    """Sort the science frames of one field into epochs.

    ``stack`` is the setting of that name. ``outlines`` has each frame's box on the grid, by its name: with those, the
    pointings of a night are stacked apart.
    """
    epochs: list[tuple[Exposure, ...]] = []
    series: dict[Hashable, list[Exposure]] = defaultdict(list)
    for exposure in _exposures(files):
        meta = exposure[0].meta
        if meta.mjd is not None and (stack == "night" or (stack is None and meta.camera)):
            # Sites a degree apart share their nights, and a header's longitude may vary in its last digits.
            site = None if meta.longitude_deg is None else round(meta.longitude_deg) % 360
            series[meta.band, meta.camera_name, site].append(exposure)
        else:
            epochs.append((exposure,))
    for exposures in series.values():
        for night in _nights(sorted(exposures, key=_time)):
            epochs += [night] if outlines is None else _pointings(night, outlines)
    return epochs


def _exposures(files: Sequence[FrameFile]) -> list[Exposure]:
    chips: dict[Hashable, list[FrameFile]] = defaultdict(list)
    for file in files:
        meta = file.meta
        chips[(meta.camera, meta.band, meta.exposure) if meta.exposure else file.name].append(file)
    return [tuple(each) for each in chips.values()]


def _nights(exposures: list[Exposure]) -> list[tuple[Exposure, ...]]:
    nights = [[exposures[0]]]
    for exposure in exposures[1:]:
        if not _continues(nights[-1], exposure):
            nights.append([])
        nights[-1].append(exposure)
    return [tuple(night) for night in nights]


def _pointings(night: tuple[Exposure, ...], outlines: Mapping[str, Box]) -> list[tuple[Exposure, ...]]:
    """Each exposure joins the first one that was aimed where it was."""
    firsts: list[Box] = []
    pointings: list[list[Exposure]] = []
    for exposure in night:
        outline = Box.holding([outlines[chip.name] for chip in exposure])
        if firsts and (same := shares_pointing(firsts, outline)).any():
            pointings[int(np.argmax(same))].append(exposure)
        else:
            firsts.append(outline)
            pointings.append([exposure])
    return [tuple(each) for each in pointings]


def _continues(night: list[Exposure], exposure: Exposure) -> bool:
    first, last, now = _time(night[0]), _time(night[-1]), _time(exposure)
    longitude_deg = exposure[0].meta.longitude_deg
    if longitude_deg is None:
        return now - last < DAYLIGHT_DAYS and now - first < LONGEST_NIGHT_DAYS
    local_noon = 0.5 - longitude_deg / 360
    return math.floor(now - local_noon) == math.floor(last - local_noon)


def _time(exposure: Exposure) -> float:
    return exposure[0].meta.mjd or 0.0


def mean_time(exposures: Sequence[Sequence[tuple[FrameSummary, float]]]) -> float | None:
    """The MJD of a stack, with the weights that its exposures have in it. Each chip comes with its flux scale."""
    times = [chips[0][0].meta.mjd for chips in exposures]
    if len(times) == 1:
        return times[0]
    # Of a faint star on the common scale, but for a constant factor.
    flux_errors = [np.median([chip.noise * chip.fwhm_px * scale for chip, scale in chips]) for chips in exposures]
    return float(np.average(np.array(times, float), weights=1 / np.square(flux_errors)))


def header_zero_point(chips: Sequence[tuple[FrameSummary, float]]) -> tuple[float | None, float | None]:
    """What an epoch's headers claim as the magnitude of one unit on the grid, and its error. Chips are as above."""
    claims = [
        chip.meta.zero_point + 2.5 * math.log10(scale) for chip, scale in chips if chip.meta.zero_point is not None
    ]
    errors = [chip.meta.zero_point_error for chip, _ in chips if chip.meta.zero_point_error is not None]
    return float(np.median(claims)) if claims else None, float(np.median(errors)) if errors else None
