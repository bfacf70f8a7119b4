"""One filter, many spellings: decide which filter names of a run are one band."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from nn2.read.headers.keywords import normalise_band
from nn2.read.inputs import FrameFile
from nn2.read.passbands import plain_letter
from nn2.wording import list_names

log = logging.getLogger(__name__)


def join_bands(files: Sequence[FrameFile], by_hand: Mapping[str, str]) -> list[FrameFile]:
    """Give the frames of one filter one band.

    Parameters
    ----------
    files
        The frames of a run, calibration frames among them.
    by_hand
        `Config.bands`. A filter that it names is in that band, and is joined with no other.

    Returns
    -------
    list of FrameFile
        In the same order, with a note on each frame that was joined to others or is alone in its band.
    """
    by_hand = {normalise_band(name): band for name, band in by_hand.items()}
    if unused := by_hand.keys() - {file.meta.band for file in files}:
        log.warning("The setting `bands` names filters that no frame has: %s.", list_names(sorted(unused)))
    names = _joined_names(files, by_hand)
    return _note_lone_frames([_renamed(file, by_hand, names) for file in files])


def _family(name: str) -> str:
    """What all spellings of a filter share. Only in a short name does case tell two filters apart."""
    standard = plain_letter(name) or name
    letters = re.sub(r"[-_ ]", "", standard)
    if re.fullmatch(r"(?i)h(a|alpha)", letters):
        return "halpha"
    return letters.casefold() if len(letters) > 2 else standard


def _joined_names(files: Sequence[FrameFile], by_hand: Mapping[str, str]) -> dict[str, str]:
    """The band of each spelling. A filter that the science frames spell in one way keeps that."""
    science: dict[str, Counter[str]] = defaultdict(Counter)
    for file in files:
        name = file.meta.band
        if file.meta.kind == "science" and by_hand.get(name) != name:
            name = by_hand.get(name, name)
            science[_family(name)][name] += 1
    kept_apart = {name for name, band in by_hand.items() if name == band}
    bands = {}
    for family, spellings in science.items():
        commonest = max(sorted(spellings), key=spellings.__getitem__)
        standard = plain_letter(commonest) or commonest
        bands[family] = commonest if len(spellings) == 1 or standard in kept_apart else standard
    return {file.meta.band: bands.get(_family(file.meta.band), file.meta.band) for file in files}


def _renamed(file: FrameFile, by_hand: Mapping[str, str], names: Mapping[str, str]) -> FrameFile:
    meta, written = file.meta, file.meta.band
    band = by_hand.get(written, names[written])
    if band == written:
        return file
    origins = meta.origins | {"band": f"{meta.origins.get('band', 'none')} = {written}"}
    if written in by_hand:
        origins["band"] += " (settings)"
        notes = tuple(note for note in meta.notes if "keywords.band" not in note)
    else:
        setting = f'bands = {{ "{written}" = "{written}" }}'
        notes = (*meta.notes, f"Filter {written} is taken as band {band}. To keep it apart, set {setting}.")
    return replace(file, meta=replace(meta, band=band, origins=origins, notes=notes))


def _note_lone_frames(files: Sequence[FrameFile]) -> list[FrameFile]:
    exposures: dict[str, set[str]] = defaultdict(set)
    for file in files:
        if file.meta.kind == "science":
            exposures[file.meta.band].add(file.meta.exposure or file.name)
    noted = []
    for file in files:
        band = file.meta.band
        others = [other for other in exposures if other != band]
        if file.meta.kind == "science" and len(exposures[band]) == 1 and others and not file.meta.colour:
            likely = max(others, key=lambda other: (other.casefold() == band.casefold(), len(exposures[other])))
            note = (
                f"No other exposure is in band {band}. "
                f'If that is another name for {likely}, say, set bands = {{ "{band}" = "{likely}" }}.'
            )
            file = replace(file, meta=replace(file.meta, notes=(*file.meta.notes, note)))
        noted.append(file)
    return noted
