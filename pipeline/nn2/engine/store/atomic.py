"""Writing a file so that it is either whole or absent, whenever the process dies."""

import contextlib
import errno
import uuid
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from nn2.errors import StoreError

PRIVATE = ".nn2"
"""The folder, inside a run folder, of the lock, the ledger and unfinished files."""

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def scratch_folder(root: Path) -> Path:
    """Where files lie until they are whole. Anything in it at the start of a run is left over from a killed one."""
    return root / PRIVATE / "unfinished"


def inside(root: Path, relative: str | Path) -> Path:
    """Join a relative path to ``root``, which it must not leave."""
    path = PurePosixPath(relative)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError(f"{relative} is not a path inside the run folder")
    return root / path


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write ``path`` into a `StoreError`."""
    try:
        yield
    except OSError as error:
        is_cut_short = error.errno is None and " requested and " in str(error)  # all that numpy says of a full disk
        if error.errno in _NO_SPACE or is_cut_short:
            raise StoreError(
                f"{path}: the disk is full ({error.strerror or error}). "
                "Free some space and give the same command again; finished work is kept."
            ) from error
        raise StoreError(
            f"{path}: cannot be written ({error.strerror or error}). Check the folder, or choose another."
        ) from error


@contextlib.contextmanager
def replacing(root: Path, target: Path) -> Iterator[Path]:
    """Give a new path with the suffix of ``target``; what is written there becomes ``target`` in one step."""
    unfinished = scratch_folder(root) / f"{uuid.uuid4().hex}{''.join(target.suffixes[-2:])}"
    try:
        with explained(target):
            unfinished.parent.mkdir(parents=True, exist_ok=True)
            yield unfinished
            target.parent.mkdir(parents=True, exist_ok=True)
            unfinished.replace(target)
    finally:
        with contextlib.suppress(OSError):
            unfinished.unlink()
