"""The files that a run hands to its user. A ledger keeps nn2 from touching any that it did not write.

The ledger mirrors the folder: for each file, a small one that lists the digests of what nn2 put there. An entry is
made before its file appears, so a kill never leaves a file unaccounted for, and workers need no lock.
"""

import itertools
import logging
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from nn2.engine.store.atomic import PRIVATE, explained, inside, replacing
from nn2.engine.store.keys import file_digest
from nn2.errors import StoreError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OutputFiles:
    """Writes into the run folder ``root``. It is cheap to pickle, so tasks take it as an argument."""

    root: Path

    def write(self, relative_path: str | Path, writer: Callable[[Path], object]) -> Path:
        """Let ``writer`` make a new file, and put that in place atomically. Return where it is."""
        target = inside(self.root, relative_path)
        self.check([relative_path])
        with replacing(self.root, target) as unfinished:
            writer(unfinished)
            if os.path.lexists(target) and not self._is_as_written(target):
                set_aside(target)
            self._enter(target, file_digest(unfinished))
        return target

    def enter(self, relative_path: str | Path, content: Path) -> None:
        """Account for a file that is yet to be moved to its place."""
        self._enter(inside(self.root, relative_path), file_digest(content))

    def make_way(self, relative_path: str | Path) -> None:
        """Clear the place of a file that is in the ledger. One that was changed is set aside."""
        target = inside(self.root, relative_path)
        if not os.path.lexists(target) or not self._entry(target).is_file():
            return
        if self._is_as_written(target):
            target.unlink()
        else:
            set_aside(target)

    def is_as_written(self, relative_path: str | Path) -> bool:
        return self._is_as_written(inside(self.root, relative_path))

    def check(self, relative_paths: Iterable[str | Path]) -> None:
        """Raise `StoreError` if someone else's file has one of these names."""
        for relative_path in relative_paths:
            target = inside(self.root, relative_path)
            if os.path.lexists(target) and not self._entry(target).is_file():
                raise foreign_file(target)

    def remove_stale(self, folder: str | Path, keep: Iterable[str | Path]) -> None:
        """Remove what nn2 wrote under ``folder``, but for ``keep`` (relative to the run folder, or to ``folder``)."""
        top = inside(self.root, folder)
        kept = {base / path for path in keep for base in (self.root, top)}
        with explained(top):
            for entry in [path for path in self._entry(top).rglob("*") if path.is_file()]:
                target = top / entry.relative_to(self._entry(top))
                if target not in kept:
                    self.remove(target.relative_to(self.root))

    def remove(self, relative_path: str | Path) -> None:
        """Remove a file if it is as nn2 wrote it."""
        target = inside(self.root, relative_path)
        with explained(target):
            if self._is_as_written(target):
                target.unlink()
            if not os.path.lexists(target):
                self._entry(target).unlink(missing_ok=True)

    def _entry(self, target: Path) -> Path:
        return self.root / PRIVATE / "ledger" / target.relative_to(self.root)

    def _digests(self, target: Path) -> list[bytes]:
        entry = self._entry(target)
        return entry.read_bytes().split() if entry.is_file() else []

    def _is_as_written(self, target: Path) -> bool:
        return target.is_file() and file_digest(target).encode() in self._digests(target)

    def _enter(self, target: Path, digest: str) -> None:
        if digest.encode() not in self._digests(target):
            self._entry(target).parent.mkdir(parents=True, exist_ok=True)
            with self._entry(target).open("a") as entry:
                entry.write(f"\n{digest}")


def foreign_file(path: Path) -> StoreError:
    """The error for someone else's file where nn2 needs to write."""
    return StoreError(f"{path}: nn2 did not write this, and will not overwrite it. Move it, or choose another folder.")


def set_aside(target: Path) -> None:
    """Give a file that someone has changed a name of its own."""
    names = (target.with_name(f"{target.stem}.edited-{number}{target.suffix}") for number in itertools.count(1))
    aside = next(name for name in names if not os.path.lexists(name))
    target.rename(aside)
    log.warning("%s was changed after nn2 wrote it, and is kept as %s.", target, aside.name)
