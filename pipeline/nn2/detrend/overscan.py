"""From a raw array to its joined amplifiers, without their overscans and multiplied by their gains."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from nn2.detrend.geometry import MIN_OVERSCAN_COLUMNS, Amplifier, ChipGeometry
from nn2.detrend.metadata import divided
from nn2.detrend.saturation import flag_saturation
from nn2.detrend.sections import Section
from nn2.detrend.setup import Setup
from nn2.detrend.smooth import clipped_variance, level_and_scatter, shrink
from nn2.errors import InputError
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame

DRIFT_ROWS = 51
"""The bias level's slow drift is averaged over this many rows, which makes its noise negligible."""
DARKEST_COLUMNS = 8
"""More than the few odd columns at the start of a row, and fewer than any overscan has."""
LIT_SIGMAS = 5.0
"""An overscan this far above other columns, in the noise of its pixels, is not one."""


def read_out(raw: Frame, setup: Setup, has_masters: bool) -> tuple[Frame, bool]:
    """Join the amplifiers, flag saturation, subtract the overscans and apply the gains.

    Returns
    -------
    frame : Frame
        Of the layout's shape. Its arrays are new ones, unless there was nothing to do.
    had_overscan : bool
        Whether an overscan was subtracted.
    """
    layout = setup.layout
    # Saturation lies at one level only until the pixels are changed. If they never are, it is found later.
    will_change = has_masters or layout.has_overscan or setup.kind != "science" or setup.camera is not None
    if layout.is_all_image and not will_change:
        return raw, False
    variance = None if raw.variance is None else layout.join(raw.variance, level_and_scatter(raw.variance)[0])
    frame = Frame(raw.name, layout.join(raw.pixels), layout.join(raw.mask, PixelFlag.NO_DATA), raw.meta, variance)
    if will_change:
        frame = flag_saturation(frame, setup)
    if layout.processed:
        return frame, False

    use_overscan = layout.has_overscan and all(_is_usable(raw, each, setup) for each in layout.amplifiers)
    if setup.is_master and setup.kind == "flat" and _is_even_without_gains(frame.pixels, layout):
        layout = layout.without_gains()
    full_wells = []
    for amplifier, place in zip(layout.amplifiers, layout.places, strict=True):
        strip, level = frame.pixels[place.index], 0.0
        if use_overscan:
            bias = _serial_levels(raw, amplifier)
            strip -= bias
            strip -= _column_levels(raw.pixels, amplifier)
            level = float(np.median(bias))
        strip *= amplifier.gain
        if variance is not None:
            variance[place.index] *= amplifier.gain**2
        full_wells.append(((frame.meta.saturation or np.inf) - level) * amplifier.gain)
    meta = divided(frame.meta, 1 / layout.gain)
    meta = replace(
        meta, saturation=meta.saturation and min(full_wells), sky_offset=meta.sky_offset and not use_overscan
    )
    return replace(frame, meta=meta), use_overscan


def _is_even_without_gains(flat: np.ndarray, layout: ChipGeometry) -> bool:
    """Whether a ready-made flat has had its gains: they would make steps between the amplifiers, not remove them."""
    gains = np.array([each.gain for each in layout.amplifiers])
    if np.ptp(gains) == 0:
        return False
    seams = np.array([place.x.start for place in layout.places[1:]])
    left, right = np.median(flat[:, seams - 1], axis=0), np.median(flat[:, seams], axis=0)
    steps_with_gains = (left * gains[:-1] - right * gains[1:]) / layout.gain
    return bool(np.abs(left - right).sum() < np.abs(steps_with_gains).sum())


def _serial_levels(raw: Frame, amplifier: Amplifier) -> np.ndarray:
    """One for each row (row, 1) if the overscan lies beside the data; else a constant."""
    overscan, rows = amplifier.overscan, amplifier.data.y
    assert overscan
    shared = range(max(rows.start, overscan.y.start), min(rows.stop, overscan.y.stop))
    if len(shared) < len(rows) / 2 or len(overscan.x) < MIN_OVERSCAN_COLUMNS:
        return np.median(raw.pixels[overscan.index], keepdims=True)
    at = Section(overscan.x, shared).index
    levels = _row_levels(raw.pixels[at], raw.mask[at])
    return np.pad(levels, (shared.start - rows.start, rows.stop - shared.stop), "edge")[:, None]


def _row_levels(overscan: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The bias of each row. The noise of a plain row median would draw stripes, so only real jumps are kept."""
    overscan = np.where(mask & np.uint8(PixelFlag.NO_DATA), np.median(overscan), overscan)
    medians = np.median(overscan, axis=1)
    deviations = overscan - medians[:, None]
    # Prescan columns have offsets of their own, which are not noise.
    deviations -= np.median(deviations, axis=0)
    variance = clipped_variance(deviations)
    limit = 4 * np.sqrt(variance)
    levels = medians + np.clip(deviations, -limit, limit).mean(axis=1)
    steps = ndimage.median_filter(levels, DRIFT_ROWS, mode="mirror")
    drift = ndimage.uniform_filter1d(steps, DRIFT_ROWS, mode="nearest")
    return (drift + shrink(levels - drift, variance / overscan.shape[1])).astype(np.float32)


def _column_levels(raw: np.ndarray, amplifier: Amplifier) -> np.ndarray | float:
    """The bias's shape along a row. It is smoothed because bleeds reach into the parallel overscan."""
    if not (amplifier.parallel_overscan and amplifier.overscan):
        return 0.0
    corner = Section(amplifier.overscan.x, amplifier.parallel_overscan.y)
    levels = (raw[amplifier.parallel_overscan.index] - np.median(raw[corner.index], axis=1)[:, None]).mean(axis=0)
    return ndimage.median_filter(levels, DRIFT_ROWS, mode="mirror")


def _is_usable(raw: Frame, amplifier: Amplifier, setup: Setup) -> bool:
    """A header's overscan that is blank or lit is ignored. A description's must be right."""
    assert amplifier.overscan
    if setup.is_surely_raw:
        _check_overscan(raw, amplifier.data, amplifier.overscan)
        return True
    at, data = amplifier.overscan.index, amplifier.data.index
    if np.mean(raw.mask[at] == 0) < 0.5:
        return False
    level, scatter = level_and_scatter(raw.pixels[at], raw.mask[at] == 0)
    data_level, data_scatter = level_and_scatter(raw.pixels[data], raw.mask[data] == 0)
    return level - data_level <= LIT_SIGMAS * max(scatter, data_scatter, 1)


def _check_overscan(frame: Frame, data: Section, overscan: Section) -> None:
    """Refuse a frame whose supposed overscan has seen light: its cards point at the wrong columns."""
    step = max(1, len(data.y) // 100)
    lit, dark = frame.pixels[data.index][::step], frame.pixels[overscan.index][::step]
    columns = np.median(np.hstack([lit, dark]), axis=0)
    # Columns that were blank in the file read as zero.
    darkest = np.sort(columns[columns != 0])[: DARKEST_COLUMNS + 1]
    if not darkest.size:
        raise InputError(frame.name, "every pixel is zero or blank. Fetch the file again.")
    excess = np.median(dark) - darkest[-1]
    if (
        excess > LIT_SIGMAS * np.sqrt(clipped_variance(np.diff(dark)) / 2)
        and excess > (np.median(lit) - darkest[-1]) / 2
    ):
        raise InputError(
            frame.name,
            f"the overscan {overscan} is {excess:.0f} ADU brighter than other columns, so the section cards do not "
            "describe these pixels. Correct the cards, or the camera's description.",
        )
