"""Let the pixels tell where the overscan lies, for the chips whose headers do not."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from nn2.detrend.cameras import Camera, camera_named
from nn2.detrend.done_cards import steps_done
from nn2.detrend.header import ChipHeader
from nn2.detrend.kinds import is_master
from nn2.detrend.layout import has_rival_readouts
from nn2.detrend.section_cards import layout_from_cards, may_hide_an_overscan
from nn2.read.images.unlit import read_unlit_columns
from nn2.read.inputs import FrameFile

MOST_FRAMES_TRIED = 3
"""Of one chip. The first shows its overscan, unless it is damaged or hardly lit."""


def with_unlit_columns(files: Sequence[FrameFile], cameras: Sequence[Camera]) -> list[FrameFile]:
    """Give all raw frames of a chip the overscan that its best-lit frame shows.

    A bias or a dark cannot show its own, and must lose its level in the same way as the frames that it serves.

    Parameters
    ----------
    files
        With their camera, chip and kind.
    cameras
        The known cameras.

    Returns
    -------
    list of FrameFile
        In the same order, with `FrameFile.unlit_columns` where those were found.
    """
    chips: dict[Hashable, list[FrameFile]] = defaultdict(list)
    for file in files:
        if chip := _chip_to_examine(file, camera_named(file.meta.camera, cameras)):
            chips[chip].append(file)
    found: dict[str, tuple[int, int]] = {}
    for frames in chips.values():
        strips = (read_unlit_columns(file.image, file.name) for file in _best_lit(frames))
        # A frame whose file is gone comes with the overscan that it had, and the chip's other frames must share it.
        if known := next((file.unlit_columns for file in frames if file.unlit_columns), None):
            found |= {file.name: known for file in frames}
        elif strip := next(filter(None, strips), None):
            found |= {file.name: (strip.start, strip.stop) for file in frames}
    return [replace(file, unlit_columns=found.get(file.name)) for file in files]


def _chip_to_examine(file: FrameFile, camera: Camera | None) -> Hashable | None:
    """What the frames that were read out alike share; None for a frame whose header leaves no question."""
    cards, meta = ChipHeader(file.header), file.meta
    if camera is not None:
        is_open = has_rival_readouts(file, cards, camera)
        return (camera.name, meta.chip, file.shape, camera.era_of(meta.chip, meta.mjd)) if is_open else None
    is_raw = not steps_done(cards) and not is_master(file, cards)
    if not is_raw or not may_hide_an_overscan(cards, file.shape):
        return None
    return meta.camera_name, meta.chip, file.shape, layout_from_cards(cards, file.shape)


def _best_lit(frames: Sequence[FrameFile]) -> list[FrameFile]:
    """Flats, then science frames; the earliest first, so that a new night changes nothing."""
    lit = [file for file in frames if file.meta.kind in ("flat", "science")]
    lit.sort(key=lambda file: (file.meta.kind != "flat", file.meta.mjd or 0.0, file.name))
    first = frames[0]
    has_spare_columns = first.meta.camera or not layout_from_cards(ChipHeader(first.header), first.shape).is_all_image
    has_calibration = any(file.meta.kind != "science" for file in frames)
    # Most series are finished images: without a sign that these are raw, no pixel is read.
    return lit[:MOST_FRAMES_TRIED] if has_spare_columns or has_calibration else []
