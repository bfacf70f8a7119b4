"""A file of results that is too large to hold, and is read a piece at a time."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from nn2.errors import StoreError


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the failure to read or parse ``path`` into a `StoreError`."""
    try:
        yield
    except (OSError, ValueError) as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({error})"
        raise StoreError(f"{path}: {cause}. Repeat the `nn2 run` command to finish the run.") from error


class ResultFile:
    """It is the file that had this path at the start: no piece comes from one that has replaced it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path), path.open("rb") as file:
            self.size, self._written_ns = _state(file)

    @contextlib.contextmanager
    def open(self) -> Iterator[BinaryIO]:
        with reading(self.path), self.path.open("rb") as file:
            if _state(file) != (self.size, self._written_ns):
                raise changed(self.path.parent)
            yield file

    def is_unchanged(self) -> bool:
        with reading(self.path), self.path.open("rb") as file:
            return _state(file) == (self.size, self._written_ns)


def changed(folder: Path) -> StoreError:
    return StoreError(f"{folder}: has new results since it was opened. Open it again.")


def _state(file: BinaryIO) -> tuple[int, int]:
    status = os.fstat(file.fileno())
    return status.st_size, status.st_mtime_ns
