"""Detrend one chip, of a mosaic or on its own."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nn2.detrend.borders import unlit_border
from nn2.detrend.cameras import Camera, camera_named
from nn2.detrend.crosstalk import remove_crosstalk
from nn2.detrend.dark_signal import subtract_dark_signal
from nn2.detrend.flat_field import ZeroLevel, divide_by_flat
from nn2.detrend.fringes import subtract_fringes
from nn2.detrend.header import ChipHeader
from nn2.detrend.metadata import noted
from nn2.detrend.overscan import read_out
from nn2.detrend.recipes import Master, MasterKind
from nn2.detrend.setup import Setup, read_setup
from nn2.model.flags import PixelFlag
from nn2.model.frame import Frame
from nn2.read.inputs import FrameFile

log = logging.getLogger(__name__)


def detrend(frame: Frame, file: FrameFile, masters: Mapping[str, Master], cameras: Sequence[Camera]) -> Frame:
    """Take the instrument's signature out of one frame.

    Parameters
    ----------
    frame
        As read.
    file
        Its description, which must have been through `nn2.detrend.recognise.recognise`.
    masters
        By name, only the master frames that the plan names for it.
    cameras
        The known cameras.

    Returns
    -------
    Frame
        A described camera's chip is trimmed, and in electrons if it was raw. Any other keeps its shape and its unit,
        and what is trimmed or unlit is NO_DATA.
    """
    setup = read_setup(file, camera_named(file.meta.camera, cameras))
    usable = {master.kind: master for master in masters.values() if master.pixels is not None}
    frame, had_overscan = read_out(frame, setup, has_masters=bool(usable))
    if setup.camera:
        _mask_as_described(frame, setup, setup.camera)
    has_zero_master = "bias" in usable or "dark" in usable
    if has_zero_master:
        frame = subtract_dark_signal(frame, setup, usable.get("bias"), usable.get("dark"), had_overscan)
    if setup.kind == "science" and "flat" not in setup.done:
        zero_level: ZeroLevel = "own" if had_overscan or setup.done else "master's" if has_zero_master else "unknown"
        frame = _flatten(frame, setup, usable, zero_level)
    if frame.mask.any():
        frame = replace(frame, pixels=frame.pixels * (frame.mask & np.uint8(PixelFlag.NO_DATA) == 0))
    return frame


def _mask_as_described(frame: Frame, setup: Setup, camera: Camera) -> None:
    """Flag, in place, the blanks of a processed frame and the guider's shadow."""
    if setup.layout.processed and camera.processed.blank is not None:
        frame.mask[(frame.pixels == camera.processed.blank) & (frame.mask == 0)] = PixelFlag.BAD
    shadow = camera.guider_shadow
    if not (shadow and frame.meta.chip in shadow.offsets and setup.kind == "science" and setup.layout.whole_chip):
        return
    position = ChipHeader(setup.file.header).positive(shadow.card)
    if position is None:
        return
    first_row = max(0, int(shadow.rows_per_unit * position + shadow.offsets[frame.meta.chip]))
    if first_row < len(frame.mask):
        frame.mask[first_row:] = PixelFlag.NO_DATA
        log.info("%s: the guider's shadow covers the last %d rows", frame.name, len(frame.mask) - first_row)


def _flatten(frame: Frame, setup: Setup, masters: Mapping[MasterKind, Master], zero_level: ZeroLevel) -> Frame:
    """The steps that only light needs: crosstalk, flat and fringes."""
    if setup.camera and setup.camera.crosstalk:
        strength = remove_crosstalk(frame.pixels, setup.layout, setup.camera.crosstalk)
        log.info("%s: crosstalk is %.2f times the camera's usual", frame.name, strength)
    if flat := masters.get("flat") or masters.get("sky_flat"):
        flattened = divide_by_flat(frame, setup, flat, zero_level)
        if flattened is None:
            return noted(frame, "Its sky does not show the flat's pattern, so it is taken to be flat-fielded already.")
        frame = flattened
    elif setup.is_surely_raw:
        frame = noted(frame, "not flat-fielded")
    elif frame.meta.bayer is None:
        frame = _without_unlit_border(frame)
    if (fringe := masters.get("fringe")) and fringe.pixels is not None:
        rms = subtract_fringes(frame, fringe.pixels, by_waves=setup.camera is None)
        log.info("%s: fringes of %.1f rms", frame.name, rms)
    return frame


def _without_unlit_border(frame: Frame) -> Frame:
    unlit = unlit_border(frame.pixels, frame.mask & np.uint8(PixelFlag.NO_DATA) == 0)
    if unlit is None:
        return frame
    log.info("%s: %.1f%% of the frame is an unlit border", frame.name, 100 * unlit.mean())
    return replace(frame, mask=np.where(unlit, np.uint8(PixelFlag.NO_DATA), frame.mask))
