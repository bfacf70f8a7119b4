"""From the files and folders that a user names to a list of FITS files, each with a short name."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nn2.errors import InputError, NN2Error
from nn2.read import limits
from nn2.read.fits.hdus import scan, starts_like_fits
from nn2.wording import counted, list_names, printable

log = logging.getLogger(__name__)

_FITS_NAME = re.compile(r".*\.((fits?|fts)(\.gz)?|fz(\.gz)?)", re.IGNORECASE | re.DOTALL)
_PACKED_OTHERWISE = re.compile(r".*\.(fits?|fts)\.(bz2|xz|z|zip|zst)", re.IGNORECASE)
# A run folder mirrors here the files that nn2 wrote into it: see engine/store/files.py.
_LEDGER = Path(".nn2/ledger")
_PRODUCTS = "products"
# run.json begins with the name of the program.
_RECORD_HEAD_BYTES = 200


@dataclass
class Listing:
    """All that the inputs hold."""

    files: list[Path] = field(default_factory=list)
    """Absolute paths in a fixed order, each once."""
    errors: list[InputError] = field(default_factory=list)
    """What may hold frames, and is not read."""
    passed_over: Counter[str] = field(default_factory=Counter)
    """The number of other entries of each kind, such as ".txt file"."""
    absent: list[Path] = field(default_factory=list)
    """Files of earlier nights that are gone. Their frames stay in the run, so no other file may take their names."""


def find_files(inputs: Sequence[Path], exclude: Path | None) -> Listing:
    """Search the inputs for FITS files, which are known by their name or their content.

    Parameters
    ----------
    inputs
        Files, which may have any name, and folders.
    exclude
        The output folder, which is treated as one that holds a run.

    Returns
    -------
    Listing
        With an entry or a count for everything in those folders.
    """
    listing = Listing()
    found: dict[Path, None] = {}
    output = _identity(exclude) if exclude else None
    for given in map(Path, inputs):
        path = Path(os.path.abspath(given))  # noqa: PTH100 - resolving links would lose the names the user gave
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises for a forbidden or overlong path
            files = list(_fits_files_under(path, output, listing))
            if not files:
                listing.errors.append(InputError(str(given), "holds no FITS files. Check the path."))
        elif os.path.isfile(path):  # noqa: PTH113
            files = [path]
        else:
            files = []
            listing.errors.append(InputError(str(given), "is not a file or folder. Check the path."))
        if repeated := [file.name for file in files if file in found]:
            log.warning("Given twice and used once: %s.", list_names(repeated))
        found |= dict.fromkeys(files)
        check_count(len(found))
    listing.files = list(found)
    return listing


def describe_passed_over(passed_over: Counter[str]) -> str:
    """One sentence, or none if nothing was passed over."""
    kinds = [counted(count, kind) for kind, count in passed_over.most_common()]
    return f"Passed over, since they are no FITS images or are not searched: {', '.join(kinds)}." if kinds else ""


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


def _fits_files_under(top: Path, output: tuple[int, int] | None, listing: Listing) -> Iterator[Path]:
    """Depth first and in order of name. It keeps its own stack, since folders may lie deeper than Python recurses."""
    seen = {_identity(top)}  # links may form a loop
    waiting = _entries(top, listing)
    while waiting:
        path = waiting.pop()
        is_folder = os.path.isdir(path)  # noqa: PTH112
        if path.name.startswith("."):
            listing.passed_over["hidden folder" if is_folder else "hidden file"] += 1
        elif not is_folder:
            if _is_fits_file(path, listing):
                yield path
        elif (identity := _identity(path)) not in seen:
            seen.add(identity)
            if identity == output or _holds_a_run(path):
                _skip_run_folder(path, listing)
            else:
                waiting += _entries(path, listing)


def _entries(folder: Path, listing: Listing) -> list[Path]:
    """The last name first."""
    try:
        return sorted(folder.iterdir(), key=lambda path: path.name, reverse=True)
    except OSError as error:
        listing.errors.append(InputError(str(folder), f"cannot be listed ({error.strerror}). Check its permissions."))
        return []


def _identity(folder: Path) -> tuple[int, int] | None:
    try:
        status = folder.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_fits_file(path: Path, listing: Listing) -> bool:
    """Any other file is entered in the listing."""
    name, is_named_fits = printable(path.name), _FITS_NAME.fullmatch(path.name)
    if not os.path.isfile(path):  # noqa: PTH113
        if is_named_fits or not os.path.exists(path):  # noqa: PTH110
            listing.errors.append(InputError(name, "is a broken link, too long a path, or not a file. Check it."))
        else:
            listing.passed_over["special file"] += 1
    elif is_named_fits or _may_hold_an_image(path):
        return True
    elif _PACKED_OTHERWISE.fullmatch(path.name):
        listing.errors.append(InputError(name, "is packed in a form that nn2 does not read. Unpack it."))
    else:
        suffix = path.suffix.lower() if re.fullmatch(r"\.[A-Za-z]\w{0,7}", path.suffix) else "other"
        listing.passed_over[f"{suffix} file"] += 1
    return False


def _may_hold_an_image(path: Path) -> bool:
    """Beside each solved image, a .new file, astrometry.net writes FITS tables and a bare header."""
    if not starts_like_fits(path):
        return False
    try:
        return any(hdu.image for hdu in scan(path, path.name))
    except InputError:  # it is reported when it is read
        return True


def _holds_a_run(folder: Path) -> bool:
    """Other programs write a run.json too."""
    try:
        with (folder / "run.json").open("rb") as record:
            return (folder / _LEDGER).is_dir() or b'"nn2"' in record.read(_RECORD_HEAD_BYTES)
    except OSError:
        return False


def _skip_run_folder(folder: Path, listing: Listing) -> None:
    """A stack or a difference must never pass for an epoch, so nothing in a run folder is read unless it is named."""
    listing.passed_over["run folder"] += 1
    others = []
    waiting = [path for path in _entries(folder, listing) if path.name != _PRODUCTS]
    while waiting:
        path = waiting.pop()
        if path.name.startswith("."):
            continue
        if os.path.isdir(path) and not os.path.islink(path):  # noqa: PTH112, PTH114
            waiting += _entries(path, listing)
        elif not os.path.isfile(folder / _LEDGER / path.relative_to(folder)) and _is_fits_file(path, Listing()):  # noqa: PTH113
            others.append(printable(path.name))
    if others:
        cause = (
            f"is a run folder, so it is not searched, but it also holds {counted(len(others), 'FITS file')} "
            f"({list_names(others)}). To use those, name them as inputs"
        )
        listing.errors.append(InputError(printable(folder.name), cause))
