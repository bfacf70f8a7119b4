"""A file that cannot be made again. It is written twice, and lies apart from the products."""

import logging
import os
from functools import partial
from pathlib import Path
from typing import TypeVar

from nn2.engine.store.archive import DAMAGE, Archive
from nn2.engine.store.atomic import PRIVATE
from nn2.engine.store.codec import decode
from nn2.engine.store.commit import Writers
from nn2.engine.store.products import write_product

log = logging.getLogger(__name__)

T = TypeVar("T")


def copies_of(name: str) -> tuple[str, str]:
    """The file and its backup, relative to the run folder."""
    return name, f"{PRIVATE}/backup/{name}"


def writers_of(name: str, value: object) -> Writers:
    return dict.fromkeys(copies_of(name), partial(_write, value=value))


def read_either(root: Path, name: str, cls: type[T]) -> tuple[T | None, bool]:
    """The first copy that is whole, or None; and whether that is the file itself."""
    for copy in copies_of(name):
        try:
            with (root / copy).open("rb") as file:
                archive = Archive(file)
                archive.verify()
                return decode(archive.description["value"], cls, archive.array), copy == name
        except (*DAMAGE, TypeError) as error:
            if not isinstance(error, FileNotFoundError):
                log.info("%s cannot be read: %r", root / copy, error)
    return None, False


def _write(path: Path, value: object) -> None:
    write_product(path, "", value)
    with path.open("rb") as file:
        os.fsync(file.fileno())  # or one power cut could take both copies
