"""Sort a chip's calibration frames into sets, and tell which set serves a frame and why the others do not."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from nn2.detrend.dark_signal import DOUBLING_C
from nn2.detrend.recipes import MasterKind
from nn2.detrend.setup import Setup
from nn2.model.frame import UNKNOWN_BAND

RUN_GAP_DAYS = 7
"""Cameras are mounted for dark time, and come off the telescope for longer than this."""
RUN_LENGTH_DAYS = 30
"""A camera that stays on gets new masters every lunation."""
FLAT_GAP_DAYS = 0.75
"""Dust moves when a camera is handled. Only a described one is taken to stay untouched from night to night."""
SAME_SETTING = 0.05
"""Relative. A gain in electrons per count may be measured anew each night; a setting changes by more."""
SAME_TEMPERATURE_C = 3.0
FAR_TEMPERATURE_C = 2 * DOUBLING_C
"""Beyond a factor of four in dark current, hot pixels no longer scale together."""
SAME_EXPOSURE = 0.1
"""The natural logarithm of a ratio of dark currents that needs no bias to be scaled by."""
MOST_SCALING = 10.0
"""A dark that has to be multiplied by more, such as that of a flat, would add its own noise and little else."""

# Nothing can be subtracted once a frame is divided by its flat, and a dark takes the bias with it.
_TOO_LATE_AFTER = {"bias": ("bias", "dark", "flat"), "dark": ("dark", "flat"), "flat": ("flat",), "fringe": ("flat",)}


@dataclass(frozen=True)
class FrameSet:
    """The frames that one master is made from, in order of time."""

    kind: MasterKind
    frames: list[Setup]

    @property
    def middle(self) -> Setup:
        return self.frames[len(self.frames) // 2]

    def days_from(self, frame: Setup) -> float:
        """Zero if either time is unknown."""
        first, last = self.frames[0].mjd, self.frames[-1].mjd
        return max(first - frame.mjd, frame.mjd - last, 0.0) if frame.mjd and last else 0.0


def calibration_sets(frames: Sequence[Setup]) -> list[FrameSet]:
    """One set for each kind, setup and observing run, and for each ready-made master. `frames` are in order of time."""
    supplies: dict[Hashable, list[FrameSet]] = defaultdict(list)
    for frame in frames:
        if frame.kind == "science" or frame.kind == "focus":
            continue
        sets = supplies[_supply(frame)]
        if joined := next((each for each in sets if _belongs(frame, each)), None):
            joined.frames.append(frame)
        else:
            sets.append(FrameSet(frame.kind, [frame]))
    return [each for sets in supplies.values() for each in sets]


def detector_of(frame: Setup) -> Hashable:
    """Equal for frames of one chip that were read out in the same way."""
    sections = tuple(each.data for each in frame.layout.amplifiers)
    return frame.layout.shape, sections, frame.era, frame.instrument, frame.binning


def continues_run(run: Sequence[Setup], frame: Setup, gap_days: float = RUN_GAP_DAYS) -> bool:
    return frame.mjd - run[-1].mjd <= gap_days and frame.mjd - run[0].mjd <= RUN_LENGTH_DAYS


def objection(calibration: FrameSet, frame: Setup, bands: set[str]) -> str | None:
    """Why a set cannot serve a frame, as it is said of the set. `bands` are those of the chip's science frames."""
    own, kind = calibration.middle, calibration.kind
    if own.layout.processed and not own.is_master:
        return f"it is processed, to judge by {own.layout.processed}, and nothing says that it is a master"
    if reason := _other_detector(own, frame):
        return reason
    if step := next((step for step in _TOO_LATE_AFTER[kind] if step in frame.done), None):
        return f"the frames have had their {step} already, to judge by {frame.done[step]}"
    if frame.is_master:
        return f"a ready-made {frame.kind} has had its bias"
    if kind in ("flat", "fringe"):
        return _other_band(own.band, frame.band, bands)
    return _other_electronics(own, frame) or (_too_far(own, frame) if kind == "dark" else None)


def distance(calibration: FrameSet, frame: Setup) -> tuple[float, ...]:
    """What makes one set worse for a frame than another, in order of weight."""
    own, days = calibration.middle, calibration.days_from(frame)
    lacks_band = calibration.kind in ("flat", "fringe") and own.band != frame.band
    dark_steps = 0.0
    if calibration.kind == "dark":
        by_exposure = abs(math.log(_exposure_ratio(frame, own)))
        by_temperature = max(abs(_warmer_c(frame, own)) - SAME_TEMPERATURE_C / 2, 0) / DOUBLING_C * math.log(2)
        dark_steps = (by_exposure + by_temperature) // SAME_EXPOSURE
    beyond_own_run = max(days - RUN_GAP_DAYS, 0)
    return lacks_band, dark_steps, beyond_own_run, not own.is_master, own.is_twilight, days


def _supply(frame: Setup) -> Hashable:
    if frame.is_master:
        return frame.file.name
    exposure = f"{frame.file.meta.exptime_s or 0:.2g}" if frame.kind == "dark" else ""
    light = (frame.band, frame.is_twilight) if frame.kind == "flat" else ()
    return frame.kind, detector_of(frame), frame.layout.has_overscan, tuple(frame.done), exposure, light


def _belongs(frame: Setup, calibration: FrameSet) -> bool:
    if frame.kind == "flat":
        return continues_run(calibration.frames, frame, RUN_GAP_DAYS if frame.camera else FLAT_GAP_DAYS)
    first = calibration.frames[0]
    is_as_warm = frame.kind == "bias" or abs(_warmer_c(frame, first)) <= SAME_TEMPERATURE_C
    return continues_run(calibration.frames, frame) and is_as_warm and _other_electronics(frame, first) is None


def _other_detector(calibration: Setup, frame: Setup) -> str | None:
    own, wanted = calibration.layout, frame.layout
    # A fringe pattern is kept in bins, which cannot be moved by the few pixels of a trim.
    one_is_trimmed = calibration.kind != "fringe" and (
        own.shape == wanted.trimmed_shape or own.trimmed_shape == wanted.shape
    )
    if own.shape != wanted.shape and not one_is_trimmed:
        return f"it has {own.shape[1]}×{own.shape[0]} pixels, not {wanted.shape[1]}×{wanted.shape[0]}"
    if calibration.is_surely_raw and frame.is_surely_raw and own.origin != wanted.origin:
        return f"its data section is {own.amplifiers[0].data}, not {wanted.amplifiers[0].data}"
    if calibration.era != frame.era and None not in (calibration.era, frame.era):
        return "the chip was changed between it and the frames"
    names = ("camera", calibration.instrument, frame.instrument), ("binning", calibration.binning, frame.binning)
    for name, found, needed in names:
        if found and needed and found.casefold() != needed.casefold():
            return f"its {name} is {found}, not {needed}"
    return None


def _other_electronics(calibration: Setup, frame: Setup) -> str | None:
    settings = dict(calibration.electronics)
    for name, wanted in frame.electronics:
        found = settings.get(name, wanted)
        if isinstance(found, float) and isinstance(wanted, float):
            if abs(found - wanted) > SAME_SETTING * abs(wanted):
                return f"its {name} is {found:g}, not {wanted:g}"
        elif found != wanted:
            return f"its {name} is {found}, not {wanted}"
    return None


def _other_band(own: str, wanted: str, bands: set[str]) -> str | None:
    if own == wanted or (own == UNKNOWN_BAND and len(bands) == 1):
        return None
    if own == UNKNOWN_BAND:
        return "it names no filter, and the frames have several. Give its band in a manifest"
    return f"its band is {own}, not {wanted}"


def _too_far(dark: Setup, frame: Setup) -> str | None:
    if abs(_warmer_c(frame, dark)) > FAR_TEMPERATURE_C:
        return f"it was taken at {dark.temperature_c:.0f} °C, not {frame.temperature_c:.0f} °C"
    if _exposure_ratio(frame, dark) > MOST_SCALING:
        return f"its exposure is {dark.file.meta.exptime_s:g} s, far shorter than {frame.file.meta.exptime_s:g} s"
    return None


def _warmer_c(frame: Setup, other: Setup) -> float:
    own, theirs = frame.temperature_c, other.temperature_c
    return 0.0 if own is None or theirs is None else own - theirs


def _exposure_ratio(frame: Setup, dark: Setup) -> float:
    own, theirs = frame.file.meta.exptime_s, dark.file.meta.exptime_s
    return own / theirs if own and theirs else 1.0
