"""Recognise a mosaic camera's frame from its header, and correct what a general reader makes of it."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from fnmatch import fnmatchcase
from typing import Any

from nn2.detrend.astrometry import chip_wcs, nominal_wcs
from nn2.detrend.cameras import Camera, Purpose, camera_named, mjd_of
from nn2.detrend.geometry import ChipGeometry
from nn2.detrend.header import ChipHeader
from nn2.detrend.kinds import is_fringe_master, with_fringe_kind, with_kind_from_names
from nn2.detrend.layout import find_layout
from nn2.detrend.unnamed_overscans import with_unlit_columns
from nn2.errors import InputError
from nn2.model.frame import Metadata
from nn2.read.fits.cards import bare
from nn2.read.inputs import SAME_TIME, FrameFile
from nn2.read.tables.manifest import notes_left

Fact = tuple[str, Any, str]
"""A field of `Metadata`, its value and where that came from."""


def recognise_all(
    files: Sequence[FrameFile], cameras: Sequence[Camera], own_keywords: Collection[str] = ()
) -> tuple[list[FrameFile], list[tuple[FrameFile, str]]]:
    """The frames to use, and the others with the cause. Of a raw and a processed copy, the processed one is used."""
    identified, known, refused = [], [], []
    for file in files:
        try:
            named = _identified(file, cameras, own_keywords)
            identified.append(named if named.meta.camera else with_kind_from_names(named))
        except InputError as error:
            refused.append((file, error.cause))
    for file in with_unlit_columns(identified, cameras):
        try:
            known.append(_completed(file, cameras, own_keywords))
        except InputError as error:
            refused.append((file, error.cause))
    chips = {file.name: (file.meta.camera, file.meta.exposure, file.meta.chip) for file in known}
    science = [file for file in known if file.meta.camera and file.meta.exposure and file.meta.kind == "science"]
    processed = {chips[file.name]: file for file in science if file.meta.surface_brightness}
    kept = {file.name: file for file in known}
    for file in science:
        if not file.meta.surface_brightness and (twin := processed.get(chips[file.name])):
            refused.append((kept.pop(file.name), f"the raw copy of {twin.name}, which is used in its place"))
            notes = tuple(note for note in twin.meta.notes if note != SAME_TIME)
            kept[twin.name] = replace(twin, meta=replace(twin.meta, notes=notes))
    return list(kept.values()), refused


def recognise(file: FrameFile, cameras: Sequence[Camera], own_keywords: Collection[str] = ()) -> FrameFile:
    """The file with its camera's facts in its metadata; unchanged if no camera matches.

    Gain, saturation and zero point describe the pixels as they are in the file, and the WCS the trimmed chip.
    What came from a manifest, or from `own_keywords` (the values of `Config.keywords`), is kept.
    Raises InputError for a frame that must be left out.
    """
    return _completed(_identified(file, cameras, own_keywords), cameras, own_keywords)


def _identified(file: FrameFile, cameras: Sequence[Camera], own_keywords: Collection[str]) -> FrameFile:
    """With its camera, chip, time, kind and band."""
    cards = ChipHeader(file.header)
    camera = next((camera for camera in cameras if _matches(camera, cards)), None)
    if camera is None or file.meta.camera:
        return with_fringe_kind(file, cards)
    kept = _set_by_user(file.meta, own_keywords)
    file = with_fringe_kind(_with_facts(file, _identity(file, cards, camera), kept), cards)
    _refuse_unusable(file, camera)
    return file


def _completed(file: FrameFile, cameras: Sequence[Camera], own_keywords: Collection[str]) -> FrameFile:
    """With what depends on its layout, unless it has that already."""
    camera = camera_named(file.meta.camera, cameras)
    if camera is None or "surface_brightness" in file.meta.origins:
        return file
    cards, kept = ChipHeader(file.header), _set_by_user(file.meta, own_keywords)
    layout = find_layout(file, cards, camera)
    facts = _processed_facts if layout.processed else _raw_facts
    file = _with_facts(file, facts(file.meta, cards, camera, layout), kept)
    return _with_facts(file, _astrometry(file, cards, camera, layout), kept) if file.meta.kind == "science" else file


def purpose_of(cards: ChipHeader, camera: Camera) -> Purpose | None:
    """What the header says a frame is for, with dome and twilight flats told apart."""
    text = cards.text(*camera.cards.kind)
    return next((purpose for purpose, names in camera.kinds.items() if _among(text, names)), None)


def _among(text: str | None, patterns: Sequence[str]) -> bool:
    return text is not None and any(fnmatchcase(text.casefold(), pattern.casefold()) for pattern in patterns)


def _matches(camera: Camera, cards: ChipHeader) -> bool:
    return any(all(_among(cards.text(name), values) for name, values in rule.items()) for rule in camera.match)


def _with_facts(file: FrameFile, facts: Iterator[Fact], kept: set[str]) -> FrameFile:
    values: dict[str, Any] = {}
    origins, notes = dict(file.meta.origins), []
    for field, value, origin in facts:
        if field == "notes":
            notes.append(value)
        elif field not in kept:
            values[field], origins[field] = value, origin
    all_notes = (*notes_left(file.meta.notes, values), *notes)
    return replace(file, meta=replace(file.meta, **values, origins=origins, notes=all_notes))


def _set_by_user(meta: Metadata, own_keywords: Iterable[str]) -> set[str]:
    marks = {bare(word) for word in ("manifest", *own_keywords)}
    return {field for field, origin in meta.origins.items() if marks & set(map(bare, origin.split()))}


def _note(text: str) -> Fact:
    return "notes", text, ""


def _identity(file: FrameFile, cards: ChipHeader, camera: Camera) -> Iterator[Fact]:
    names = camera.cards
    yield "camera", camera.name, ", ".join(name for rule in camera.match for name in rule if name in cards.names)
    yield "longitude_deg", camera.longitude_deg, camera.name
    yield _chip(file, cards, camera)
    yield from _times(cards, camera)
    yield from _exposure(cards, camera)
    if purpose := purpose_of(cards, camera):
        yield "kind", "flat" if purpose.endswith("_flat") else purpose, cards.first(names.kind) or ""
    elif (card := cards.first(names.kind)) and not is_fringe_master(file, cards):
        yield _note(f"{card} = {cards.text(card)} is not a frame type of {camera.name}; taken as {file.meta.kind}")
    if card := cards.first(names.filter):
        text = cards.text(card)
        yield "band", next((band for band, each in camera.bands.items() if _among(text, each)), text), card


def _chip(file: FrameFile, cards: ChipHeader, camera: Camera) -> Fact:
    for name in camera.cards.chip:
        digits = re.fullmatch(r"[A-Za-z_ ]*(\d+)(\.0)?", cards.text(name) or "")
        if digits and int(digits[1]) in camera.chips:
            return "chip", int(digits[1]), name
    if len(camera.chips) == 1:
        return "chip", min(camera.chips), camera.name
    raise InputError(
        file.name,
        f"{' or '.join(camera.cards.chip)} must name a chip of {camera.name} "
        f"({min(camera.chips)} to {max(camera.chips)}), and does not. Correct the card.",
    )


def _times(cards: ChipHeader, camera: Camera) -> Iterator[Fact]:
    names = camera.cards
    exptime = cards.number(*names.exptime)
    if exptime is not None and exptime >= 0:
        yield "exptime_s", exptime, cards.first(names.exptime) or ""
        if start := _start(cards, camera):
            yield "mjd", start[0] + exptime / 2 / 86400, f"{start[1]} + {cards.first(names.exptime)}/2"


def _start(cards: ChipHeader, camera: Camera) -> tuple[float, str] | None:
    names = camera.cards
    for name in names.start_mjd:
        if mjd := cards.positive(name):
            return mjd, name
    try:
        day = date.fromisoformat(cards.text(*names.start_date) or "")
        hours, minutes, seconds = map(float, (cards.text(*names.start_time) or "").split(":"))
    except ValueError:
        return None
    origin = f"{cards.first(names.start_date)} + {cards.first(names.start_time)}"
    return mjd_of(day) + (hours + minutes / 60 + seconds / 3600) / 24, origin


def _exposure(cards: ChipHeader, camera: Camera) -> Iterator[Fact]:
    names = camera.cards
    identifier = cards.text(*names.exposure) or ""
    # An identifier whose number is zero was never filled in.
    if re.search("[1-9]", identifier):
        yield "exposure", identifier, cards.first(names.exposure) or ""
    elif frame := cards.text(*names.frame):
        yield "exposure", frame[: -len(str(max(camera.chips)))], f"{cards.first(names.frame)} without its chip"
    elif start := _start(cards, camera):
        yield "exposure", f"{start[0]:.5f}", start[1]


def _refuse_unusable(file: FrameFile, camera: Camera) -> None:
    if file.meta.kind == "focus":
        raise InputError(file.name, "a focus frame, in which each star appears several times. It is not needed.")
    if camera.since and file.meta.mjd is not None and file.meta.mjd < mjd_of(camera.since):
        raise InputError(
            file.name,
            f"taken before {camera.since}, when the camera's chips differed from the description of {camera.name}. "
            "To use it, describe that era in a camera file (docs/archives.md).",
        )


def _raw_facts(meta: Metadata, cards: ChipHeader, camera: Camera, layout: ChipGeometry) -> Iterator[Fact]:
    gains = [each.gain or "" for each in camera.readouts[0].amplifiers]
    yield "gain", layout.gain, ", ".join(name for name in gains if cards.positive(name)) or camera.name
    level = cards.positive(*camera.cards.saturation)
    described = camera.chips[meta.chip or 0].saturation
    yield "saturation", level or described, (level and cards.first(camera.cards.saturation)) or camera.name
    yield "surface_brightness", False, "raw frame"


def _processed_facts(meta: Metadata, cards: ChipHeader, camera: Camera, layout: ChipGeometry) -> Iterator[Fact]:
    yield _note(f"processed already, to judge by {layout.processed}; it is not detrended again")
    yield "surface_brightness", True, layout.processed or ""
    yield "gain", layout.gain, camera.name
    if level := cards.positive(*camera.cards.saturation):
        yield "saturation", level, cards.first(camera.cards.saturation) or ""
    yield from _zero_point(meta, cards, camera)


def _zero_point(meta: Metadata, cards: ChipHeader, camera: Camera) -> Iterator[Fact]:
    for source in camera.processed.zero_points:
        value = cards.positive(source.card)
        if value is None or (source.form == "per_second" and not meta.exptime_s):
            continue
        if source.form == "flux":
            value = 2.5 * math.log10(value)
        elif source.form == "per_second":
            term = cards.number(source.extinction_card or "")
            term = camera.processed.extinction.get(meta.band, 0.0) if term is None else term
            airmass = cards.positive(*camera.cards.airmass)
            if airmass is None:
                yield _note("the airmass is missing, so the zero point is that of the zenith")
            value += 2.5 * math.log10(meta.exptime_s or 1) + term * ((airmass or 1) - 1)
        yield "zero_point", value, source.card
        return


def _astrometry(file: FrameFile, cards: ChipHeader, camera: Camera, layout: ChipGeometry) -> Iterator[Fact]:
    chip, wcs, origin = file.meta.chip or 0, file.meta.wcs, "header"
    place = camera.chips[chip].wcs
    wrong = not layout.processed and any(scope.covers(chip, file.meta.mjd) for scope in camera.wrong_wcs)
    if (wcs is None or wrong) and place and place.width == file.shape[1]:
        wcs, origin = nominal_wcs(cards, camera, place), "pointing"
        yield _note(f"the header's WCS is {'wrong at this date' if wrong else 'missing'}; the chip's usual one is used")
    if wcs is not None:
        yield "wcs", chip_wcs(wcs, layout, camera), f"{origin}, for the trimmed chip of {camera.name}"
