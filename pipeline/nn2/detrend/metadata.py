"""Keep a frame's metadata true as its pixels are changed."""

import math
from dataclasses import replace

from nn2.model.frame import Frame, Metadata


def divided(meta: Metadata, factor: float) -> Metadata:
    """Once the pixels have been divided by a factor."""
    zero_point = None if meta.zero_point is None else meta.zero_point - 2.5 * math.log10(factor)
    gain = meta.gain and meta.gain * factor
    return replace(meta, gain=gain, saturation=meta.saturation and meta.saturation / factor, zero_point=zero_point)


def lowered(frame: Frame, level: float) -> Frame:
    """Once the zero of the electronics, at this level, has been taken off the pixels."""
    saturation = frame.meta.saturation and frame.meta.saturation - level
    return replace(frame, meta=replace(frame.meta, saturation=saturation, sky_offset=False))


def noted(frame: Frame, note: str) -> Frame:
    return replace(frame, meta=replace(frame.meta, notes=(*frame.meta.notes, note)))
