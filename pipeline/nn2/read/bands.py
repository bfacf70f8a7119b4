"""One filter, many spellings: decide which filter names of a run are one band."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from nn2.model.frame import UNKNOWN_CAMERA, Metadata
from nn2.read.filter_sets import filter_sets, how_to_settle, is_unsettled
from nn2.read.headers.instruments import Instrument
from nn2.read.headers.keywords import normalise_band
from nn2.read.inputs import FrameFile
from nn2.read.passbands import plain_letter
from nn2.wording import list_names

log = logging.getLogger(__name__)


def join_bands(
    files: Sequence[FrameFile], by_hand: Mapping[str, str], instruments: Sequence[Instrument] = ()
) -> list[FrameFile]:
    """Give the frames of one filter one band.

    Parameters
    ----------
    files
        The frames of a run, calibration frames among them.
    by_hand
        `Config.bands`. A filter that it names is in that band, and is joined with no other.
    instruments
        The descriptions that the frames were read with.

    Returns
    -------
    list of FrameFile
        In the same order, with a note on each frame that was joined to others or is alone in its band.
    """
    by_hand = {normalise_band(name): band for name, band in by_hand.items()}
    if unused := by_hand.keys() - {file.meta.band for file in files}:
        log.warning("The setting `bands` names filters that no frame has: %s.", list_names(sorted(unused)))
    files = _settle_letters(files, by_hand, {each.name for each in instruments if each.amateur_filters})
    names = _joined_names(files, by_hand)
    return _note_lone_frames([_renamed(file, by_hand, names) for file in files])


def _settle_letters(files: Sequence[FrameFile], by_hand: Mapping[str, str], amateur: set[str]) -> list[FrameFile]:
    """Rename the filters whose letter, to judge by their camera's other filters, is not the usual band."""
    cameras: dict[str, list[Metadata]] = defaultdict(list)
    for file in files:
        cameras[file.meta.camera_name].append(file.meta)
    # A ready-made flat may have lost its camera's name, and must still follow the frames that it serves.
    cameras[UNKNOWN_CAMERA] = [file.meta for file in files]
    filters = {camera: {meta.band for meta in metas} for camera, metas in cameras.items()}
    is_amateur = {camera: any(meta.instrument in amateur for meta in metas) for camera, metas in cameras.items()}
    settled = []
    for file in files:
        camera, is_free = file.meta.camera_name, file.meta.band not in by_hand
        settled.append(_settled(file, filters[camera], is_amateur[camera]) if is_free else file)
    return settled


def _settled(file: FrameFile, filters: set[str], is_amateur: bool) -> FrameFile:
    meta, written = file.meta, file.meta.band
    sets = filter_sets(filters, is_amateur)
    if own_set := next((each for each in sets if written in each.bands), None):
        band = own_set.bands[written]
        setting = f'bands = {{ {written} = "{written}" }}'
        note = f"Filter {written} is taken as band {band}, of {own_set.name}. If it is not, set {setting}."
        meta = replace(meta, band=band, origins=meta.origins | {"band": _origin_of_new_name(file)})
    elif is_unsettled(written, filters):
        note = f"{written} names two filters: {how_to_settle(written)}."
    elif is_amateur and written in ("R", "B") and filters.isdisjoint("UVI"):
        setting = f'bands = {{ {written} = "T{written}" }}'
        note = f"Filter {written} is taken as Johnson–Cousins {written}. If it is of an LRGB set, set {setting}."
    else:
        return file
    return replace(file, meta=replace(meta, notes=(*meta.notes, note)))


def _origin_of_new_name(file: FrameFile) -> str:
    return f"{file.meta.origins.get('band', 'none')} = {file.meta.band}"


def _family(name: str) -> str:
    """What all spellings of a filter share. Only in a short name does case tell two filters apart."""
    standard = plain_letter(name) or name
    letters = re.sub(r"[-_ ]", "", standard)
    if re.fullmatch(r"(?i)h(a|alpha|α)", letters):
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
    origins = meta.origins | {"band": _origin_of_new_name(file)}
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
