"""From the files and folders that a user names to a list of FITS files, each with a short name."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from nn2.errors import InputError, NN2Error
from nn2.read import limits
from nn2.read.fits.hdus import starts_like_fits
from nn2.wording import list_names, printable

log = logging.getLogger(__name__)

_FITS_NAME = re.compile(r".*\.((fits?|fts)(\.gz)?|fz(\.gz)?)", re.IGNORECASE | re.DOTALL)
_PACKED_OTHERWISE = re.compile(r".*\.(fits?|fts)\.(bz2|xz|z|zip|zst)", re.IGNORECASE)


def find_files(inputs: Sequence[Path], exclude: Path | None) -> tuple[list[Path], list[InputError]]:
    """Absolute paths in a fixed order, each once; and the inputs that give none. A named file may have any suffix."""
    found: dict[Path, None] = {}
    errors: list[InputError] = []
    for given in map(Path, inputs):
        path = Path(os.path.abspath(given))  # noqa: PTH100 - resolving links would lose the names the user gave
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises for a forbidden or overlong path
            files = list(_walk(path, exclude.resolve() if exclude else None, set(), errors))
            if not files:
                errors.append(InputError(str(given), "holds no FITS files (.fits, .fit, .fts, .fz). Check the path."))
        elif os.path.isfile(path):  # noqa: PTH113
            files = [path]
        else:
            files = []
            errors.append(InputError(str(given), "is not a file or folder. Check the path."))
        if repeated := [file.name for file in files if file in found]:
            log.warning("Given twice and used once: %s.", list_names(repeated))
        found |= dict.fromkeys(files)
        check_count(len(found))
    return list(found), errors


def fits_files_in(folder: Path) -> list[Path]:
    """The files of one folder that are named as FITS files."""
    try:
        return [path for path in sorted(folder.iterdir()) if _FITS_NAME.fullmatch(path.name) and path.is_file()]
    except OSError:
        return []


def short_names(paths: Sequence[Path]) -> dict[Path, str]:
    """Each file's name, with as many of its folders as tell it from the others."""
    names: dict[Path, str] = {}
    depth = 1
    while left := [path for path in paths if path not in names]:
        tails = {path: printable(Path(*path.parts[-depth:]).as_posix()) for path in left}
        counts = Counter(tails.values())
        names |= {path: tail for path, tail in tails.items() if counts[tail] == 1 or depth > len(path.parts)}
        depth += 1
    return names


def check_count(frames: int) -> None:
    """Refuse a run with more frames than the limit."""
    if frames > limits.MAX_FRAMES:
        raise NN2Error(f"The inputs hold more than {limits.MAX_FRAMES:,} frames, the limit. Give one field at a time.")


def _walk(folder: Path, exclude: Path | None, seen: set[Path], errors: list[InputError]) -> Iterator[Path]:
    seen.add(folder.resolve())  # links may form a loop
    try:
        with os.scandir(folder) as listing:
            entries = sorted((entry for entry in listing if not entry.name.startswith(".")), key=lambda e: e.name)
    except OSError as error:
        errors.append(InputError(str(folder), f"cannot be listed ({error.strerror}). Check its permissions."))
        return
    for entry in entries:
        path = Path(entry.path)
        if os.path.isdir(path):  # noqa: PTH112
            if path.resolve() not in {exclude} | seen and not os.path.exists(path / "run.json"):  # noqa: PTH110
                yield from _walk(path, exclude, seen, errors)
        elif _PACKED_OTHERWISE.fullmatch(entry.name):
            errors.append(InputError(printable(entry.name), "is packed in a form that nn2 does not read. Unpack it."))
        elif not os.path.isfile(path):  # noqa: PTH113
            if _FITS_NAME.fullmatch(entry.name):
                errors.append(InputError(printable(entry.name), "is a broken link, or not a file. Check the path."))
        elif _FITS_NAME.fullmatch(entry.name) or (path.suffix.lower() == ".gz" and starts_like_fits(path)):
            yield path
