"""Find a chip's layout from its camera's description, and whether it is still raw."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import combinations
from pathlib import Path

import numpy as np

from nn2.detrend.cameras import AmplifierCards, Camera, Readout
from nn2.detrend.geometry import MIN_OVERSCAN_COLUMNS, Amplifier, ChipGeometry
from nn2.detrend.header import ChipHeader
from nn2.detrend.kinds import is_fringe_master, is_master
from nn2.detrend.section_cards import layout_from_cards, with_overscan
from nn2.detrend.sections import Section, SectionError, cards_in, read_section
from nn2.errors import InputError
from nn2.read.inputs import FrameFile

TRIM_SLACK_PX = 8
"""Pipelines differ by a few edge rows in what they keep of a chip."""


def find_layout(file: FrameFile, cards: ChipHeader, camera: Camera | None) -> ChipGeometry:
    """The layout of a frame whose chip and time are known. Raises InputError if description and array disagree."""
    if camera is None:
        layout = layout_from_cards(cards, file.shape)
        return with_overscan(layout, range(*file.unlit_columns)) if file.unlit_columns else layout
    if is_fringe_master(file, cards):
        return _processed_layout(file, cards, camera, "its being a master fringe")
    if file.meta.kind != "science" and is_master(file, cards):
        layout = _master_layout(file, cards, camera)
        is_in_electrons = (cards.text("BUNIT") or "").lower().startswith("e")
        return layout.without_gains() if is_in_electrons else layout
    if evidence := _processing_evidence(file, cards, camera):
        return _processed_layout(file, cards, camera, evidence)
    try:
        return _raw_layout(file, cards, camera)
    except SectionError as error:
        if file.image.bitpix < 0:
            layout = _processed_layout(file, cards, camera, "floating-point pixels without an overscan")
            if layout.whole_chip and layout.shape == file.shape:
                return layout
        raise InputError(file.name, f"{error}. Fetch the file again, or correct its section cards.") from None


def has_rival_readouts(file: FrameFile, cards: ChipHeader, camera: Camera) -> bool:
    """Whether a raw frame lacks its section cards, and its description allows the overscan more than one place."""
    templates = [[each.data for each in readout.amplifiers] for readout in _readouts(file, camera)]
    possible = [each for each in templates if not _missing(each, cards)]
    has_cards = any(cards_in(template) for each in possible for template in each)
    return len(possible) > 1 and not has_cards and not _processing_evidence(file, cards, camera)


def _master_layout(file: FrameFile, cards: ChipHeader, camera: Camera) -> ChipGeometry:
    """A ready-made master may have been trimmed, and still needs its amplifiers' gains."""
    with suppress(SectionError):
        return _raw_layout(file, cards, camera)
    return _processed_layout(file, cards, camera, None)


def _processing_evidence(file: FrameFile, cards: ChipHeader, camera: Camera) -> str | None:
    marks = camera.processed
    for pattern in marks.cards:
        if card := next((name for name in cards.names if fnmatchcase(name, pattern)), None):
            return f"card {card}"
    if word := next((word for word in marks.history if word in cards.history), None):
        return f"{word} in its history"
    if marks.file_name and marks.file_name.match(Path(file.path).name):
        return "its name"
    return None


def _readouts(file: FrameFile, camera: Camera) -> list[Readout]:
    """Those that apply, in the description's order; but first those that leave the unlit columns out of their data."""
    applying = [
        readout
        for readout in camera.readouts
        if readout.covers(file.meta.chip or 0, file.meta.mjd) and readout.width in (None, file.shape[1])
    ]
    return sorted(applying, key=lambda readout: _calls_unlit_columns_data(readout, file))


def _calls_unlit_columns_data(readout: Readout, file: FrameFile) -> bool:
    if file.unlit_columns is None:
        return False
    middle = sum(file.unlit_columns) // 2
    fixed = [each.data for each in readout.amplifiers if not cards_in(each.data)]
    return any(middle in read_section(template, ChipHeader(""), file.shape).x for template in fixed)


def _missing(templates: Sequence[str | None], cards: ChipHeader) -> list[str]:
    return [name for each in templates if each for name in cards_in(each) if name not in cards.names]


def _gain(described: AmplifierCards, file: FrameFile, cards: ChipHeader, camera: Camera) -> float:
    return cards.positive(described.gain or "") or camera.chips[file.meta.chip or 0].gain


def _raw_layout(file: FrameFile, cards: ChipHeader, camera: Camera) -> ChipGeometry:
    cause = f"{camera.name} has no readout for an array {file.shape[1]} pixels wide"
    for readout in _readouts(file, camera):
        if missing := _missing([text for each in readout.amplifiers for text in (each.data, each.overscan)], cards):
            cause = f"the section card {missing[0]} is missing"
            continue
        amplifiers = [
            _amplifier(each, cards, file.shape, _gain(each, file, cards, camera)) for each in readout.amplifiers
        ]
        if all(each.overscan for each in amplifiers):
            _check_together(amplifiers)
            return ChipGeometry(file.shape, _in_order(amplifiers))
        cause = f"the data section {amplifiers[0].data} leaves no overscan, yet nothing says the frame is processed"
    raise SectionError(cause)


def _amplifier(described: AmplifierCards, cards: ChipHeader, shape: tuple[int, int], gain: float) -> Amplifier:
    data = _inside(described.data, cards, shape)
    if described.overscan:
        columns = _inside(described.overscan, cards, shape).x
    else:
        columns = max(range(data.x.start), range(data.x.stop, shape[1]), key=len)
    overscan = Section(columns, data.y) if len(columns) >= MIN_OVERSCAN_COLUMNS else None
    parallel = None
    if described.parallel_overscan and not _missing([described.parallel_overscan], cards):
        parallel = Section(data.x, _inside(described.parallel_overscan, cards, shape).y)
    return Amplifier(data, overscan, parallel, gain)


def _inside(template: str, cards: ChipHeader, shape: tuple[int, int]) -> Section:
    section = read_section(template, cards, shape)
    if not section.fits(shape):
        source = ", ".join(cards_in(template)) or "the camera's description"
        raise SectionError(f"the section {section} (from {source}) does not fit the {shape[1]} x {shape[0]} array")
    return section


def _in_order(amplifiers: list[Amplifier]) -> tuple[Amplifier, ...]:
    return tuple(sorted(amplifiers, key=lambda each: each.data.x.start))


def _check_together(amplifiers: list[Amplifier]) -> None:
    if len({each.data.y for each in amplifiers}) > 1:
        raise SectionError("the amplifiers' data sections cover different rows")
    sections = [part for each in amplifiers for part in (each.data, each.overscan, each.parallel_overscan) if part]
    for one, other in combinations(sections, 2):
        if one.overlaps(other):
            raise SectionError(f"the sections {one} and {other} overlap")


def _processed_layout(file: FrameFile, cards: ChipHeader, camera: Camera, evidence: str | None) -> ChipGeometry:
    """Processed frames may be trimmed or not, and their cards may describe either state."""
    everything = Section.covering(file.shape)
    for readout in _readouts(file, camera):
        if _missing([each.data for each in readout.amplifiers], cards):
            continue
        try:
            amplifiers = [
                Amplifier(read_section(each.data, cards, file.shape), gain=_gain(each, file, cards, camera))
                for each in readout.amplifiers
            ]
            _check_together(amplifiers)
        except SectionError:
            continue
        layout = ChipGeometry(file.shape, _in_order(amplifiers), processed=evidence)
        if layout.shape == file.shape:
            joined = zip(layout.amplifiers, layout.places, strict=True)
            return replace(layout, amplifiers=tuple(replace(each, data=place) for each, place in joined))
        excess = np.subtract(file.shape, layout.shape)
        # Overscans are a small part of a raw array; one much larger than the chip is a stack.
        untrimmed = excess.max() < min(layout.shape) / 2
        if untrimmed and all(each.data.fits(file.shape) for each in amplifiers):
            return layout
        whole_chip = bool(np.abs(excess).max() <= TRIM_SLACK_PX)
        return replace(layout, amplifiers=(Amplifier(everything, gain=layout.gain),), whole_chip=whole_chip)
    gain = _gain(camera.readouts[0].amplifiers[0], file, cards, camera)
    return ChipGeometry(file.shape, (Amplifier(everything, gain=gain),), processed=evidence, whole_chip=False)
