"""What a calibration frame is, where its type card does not tell: from names, and from the marks of a master."""

import re
from dataclasses import replace
from pathlib import Path

from nn2.detrend.header import ChipHeader
from nn2.model.frame import FrameKind
from nn2.read.inputs import FrameFile

_WORDS: dict[FrameKind, str] = {
    "dark": r"dark[\W_]?flats?|flat[\W_]?darks?|darks?",
    "bias": r"bias(es)?|zeros?|offsets?",
    "flat": r"((dome|sky|twi|twilight|dawn|dusk|auto)[\W_]?)?flat([\W_]?field)?s?",
}
# Numbers, exposures, temperatures and filters may follow. Words may not: the Dark Shark is a nebula.
_SUFFIX = r"(\d\w*)?([\W_]+(frames?|master|stacked|[a-z]{1,2}|[a-z]{0,4}\d[a-z0-9]*))*[\W_]*"
_EXTENSIONS = r"(\.(fits?|fts|new|fz|gz))+$"
_LONGEST_NAME = 80
# Camera run, kind, filter or exposure, chip and version, as in 01Ak01.flat.I.04.00.fits.
_ELIXIR_MASTER = re.compile(r"\d\d[AB][a-z]\d\d\.(bias|dark|flat|fringe)\.")


def is_master(file: FrameFile, cards: ChipHeader) -> bool:
    """Whether a calibration frame was combined from others."""
    name = Path(file.path).name
    labels = f"{name} {cards.text('IMAGETYP', 'OBSTYPE')} {cards.text('OBJECT')}"
    inputs = cards.number("NCOMBINE", "STACKCNT", "NIMAGES", "IMCMB_NI") or 0
    is_named = "master" in labels.lower() or _ELIXIR_MASTER.match(name) is not None
    return inputs > 1 or is_named or "M" in (cards.text("CALSTAT") or "")


def is_fringe_master(file: FrameFile, cards: ChipHeader) -> bool:
    """Whether a frame is a ready-made fringe pattern. A single exposure taken for one is a science frame."""
    name = Path(file.path).name
    elixir = _ELIXIR_MASTER.match(name)
    has_type = "fringe" in (cards.text("IMAGETYP", "OBSTYPE", "DATA-TYP") or "").lower()
    has_name = elixir[1] == "fringe" if elixir else re.match(r"(?i)master[\W_]?fringe", name) is not None
    is_overruled = file.meta.kind == "science" and _has_kind_from_user(file)
    return (has_type or has_name) and is_master(file, cards) and not is_overruled


def with_fringe_kind(file: FrameFile, cards: ChipHeader) -> FrameFile:
    """A master fringe is filed with the flats, the other calibration frames that belong to one band."""
    if not is_fringe_master(file, cards):
        return file
    origins = file.meta.origins | {"kind": "its being a master fringe"}
    return replace(file, meta=replace(file.meta, kind="flat", origins=origins))


def with_kind_from_names(file: FrameFile) -> FrameFile:
    """The file as a bias, dark or flat, if it is named as one and no manifest or setting says otherwise."""
    if file.meta.kind != "science" or _has_kind_from_user(file):
        return file
    path = Path(file.path)
    names = {"OBJECT": ChipHeader(file.header).text("OBJECT") or ""}
    if not file.meta.origins.get("kind"):
        names |= {"the file's name": re.sub(_EXTENSIONS, "", path.name.lower()), "the folder's name": path.parent.name}
    for origin, name in names.items():
        if kind := _kind_named(name):
            notes = (f"Taken as a {kind} frame from {origin}. If it is not one, give its kind in a manifest.",)
            meta = replace(file.meta, kind=kind, origins=file.meta.origins | {"kind": origin}, notes=notes)
            return replace(file, meta=meta)
    return file


def _has_kind_from_user(file: FrameFile) -> bool:
    origin = file.meta.origins.get("kind", "")
    return "manifest" in origin or "settings" in origin


def _kind_named(name: str) -> FrameKind | None:
    name = name.lower()[:_LONGEST_NAME]
    for kind, words in _WORDS.items():
        if re.fullmatch(rf"master[\W_]?({words}).*|({words}){_SUFFIX}", name):
            return kind
    return None
