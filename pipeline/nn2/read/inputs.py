"""Find the frames among a user's files, from their headers."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from nn2.config import Config
from nn2.errors import InputError, NN2Error
from nn2.read import limits
from nn2.read.fits.contents import Conventions, Found, FrameFile, read_contents
from nn2.read.fits.sidefiles import match_side_files
from nn2.read.headers.instruments import load_instruments
from nn2.read.headers.vocabulary import check_keywords
from nn2.read.paths import Listing, check_count, find_files, short_names
from nn2.read.repeats import find_copies
from nn2.read.tables.manifest import Row, read_manifest
from nn2.wording import list_names

log = logging.getLogger(__name__)

# Times are the same if they round to one tenth of a second.
_TIME_DECIMALS = 6

SAME_TIME = "Another frame has the same time. All are kept; --manifest gives them their true times."


__all__ = ["SAME_TIME", "FrameFile", "find_frames", "frames_of", "manifest_rows"]


def find_frames(
    inputs: Sequence[Path], config: Config, exclude: Path | None = None
) -> tuple[list[FrameFile], list[InputError]]:
    """The frames in these files and folders, and why each of the other FITS files cannot be used.

    Folders are searched to any depth, except `exclude`, hidden ones and earlier runs.
    """
    return frames_of(find_files(inputs, exclude), config)


def manifest_rows(listing: Listing, config: Config) -> dict[Path, list[Row]]:
    return read_manifest(config.manifest, [*listing.files, *listing.absent]) if config.manifest else {}


def frames_of(
    listing: Listing, config: Config, rows: dict[Path, list[Row]] | None = None
) -> tuple[list[FrameFile], list[InputError]]:
    """The frames in the listed files, and why each of the others cannot be used.

    Only headers are read, and some pixels of frames that share a time. A faulty manifest or `Config.keywords` raises.
    """
    conventions = Conventions(check_keywords(config.keywords), load_instruments(config.instruments), config.mask_bits)
    paths, errors = listing.files, list(listing.errors)
    rows = manifest_rows(listing, config) if rows is None else rows
    sides = match_side_files(
        paths, {path for listed in rows.values() for row in listed for path in row.planes.values()}
    )
    found: list[Found] = []
    names = short_names([*sides, *listing.absent])
    for path in sides:
        try:
            found += read_contents(path, names[path], sides[path], rows.get(path, []), conventions)
        except InputError as error:
            errors.append(error)
        check_count(len(found))
    _check_exposures(found)
    found, copies = _drop_copies(found)
    if rows and (unlisted := [one.file.name for one in found if not one.listed and one.file.meta.kind == "science"]):
        log.warning("Not in the manifest, so read from their headers alone: %s.", list_names(unlisted))
    return _note_equal_times(found), errors + copies


def _rounded(mjd: float | None) -> float | None:
    return None if mjd is None else round(mjd, _TIME_DECIMALS)


def _check_exposures(found: Sequence[Found]) -> None:
    counts = Counter((one.file.meta.band, one.chip) for one in found if one.file.meta.kind == "science")
    for (band, _), count in counts.items():
        if count > limits.MAX_EXPOSURES:
            raise NN2Error(
                f"The inputs hold {count:,} exposures in band {band}, and the limit is {limits.MAX_EXPOSURES:,}. "
                "Give one field, or one season, at a time."
            )


def _drop_copies(found: Sequence[Found]) -> tuple[list[Found], list[InputError]]:
    groups = defaultdict(list)
    for one in found:
        groups[one.file.shape, one.chip, _rounded(one.header_mjd)].append(one)
    errors = {}
    for group in (group for group in groups.values() if len(group) > 1):
        # Keep the copy that the user described, that tells most, and that was not rounded by compression.
        group.sort(
            key=lambda one: (not one.listed, -len(one.file.meta.origins), one.file.image.tiled, len(one.file.name))
        )
        for copy, first in find_copies([one.file.image for one in group]).items():
            name = group[copy].file.name
            errors[name] = InputError(name, f"is the same exposure as {group[first].file.name}, which is used once.")
    return [one for one in found if one.file.name not in errors], list(errors.values())


def _note_equal_times(found: Sequence[Found]) -> list[FrameFile]:
    groups = defaultdict(list)
    for one in found:
        meta = one.file.meta
        if meta.kind == "science" and meta.mjd is not None:
            groups[meta.band, one.chip, _rounded(meta.mjd)].append(one.file.name)
    shared = [name for names in groups.values() if len(names) > 1 for name in names]
    notes = dict.fromkeys(shared, (SAME_TIME,))
    files = (one.file for one in found)
    return [replace(f, meta=replace(f.meta, notes=f.meta.notes + notes.get(f.name, ()))) for f in files]
