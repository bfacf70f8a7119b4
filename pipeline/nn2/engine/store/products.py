"""The products of a run: named slots, each holding one object and the key of what it was made from."""

import contextlib
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from nn2.engine.store.archive import DAMAGE, Archive, write_archive
from nn2.engine.store.atomic import inside, replacing
from nn2.engine.store.codec import decode, encode
from nn2.engine.store.recent import recent_products
from nn2.errors import StoreError

log = logging.getLogger(__name__)

T = TypeVar("T")

PRODUCTS = "products"

# For each file that this process has written or verified: its state then, and its key (None if it was damaged).
_verified: dict[Path, tuple[tuple[int, ...], str | None]] = {}


class UnreadableProduct(StoreError):
    """The slot ``name`` does not hold a ``cls``, as when another version of nn2 wrote it."""

    def __init__(self, message: str, name: str, cls: type) -> None:
        super().__init__(message, name, cls)
        self.name, self.cls = name, cls

    def __str__(self) -> str:
        return self.args[0]


@dataclass(frozen=True)
class Store:
    """The products of the run folder ``root``. Any number of processes may use it at once."""

    root: Path

    def path(self, name: str) -> Path:
        """The file of a slot."""
        return inside(self.root / PRODUCTS, f"{name}.npz")

    def save(self, name: str, key: str, value: object) -> None:
        """Fill or replace a slot, atomically."""
        path = self.path(name)
        # There is no fsync: what a power cut damages fails its checksum, and is made again.
        with replacing(self.root, path) as unfinished:
            write_product(unfinished, key, value)
        _verified[path] = _state(path.stat()), key

    def has(self, name: str, key: str) -> bool:
        """Tell whether the slot holds an undamaged product of this key."""
        return self.key_of(name) == key

    def key_of(self, name: str) -> str | None:
        """The key of a slot; None if it is empty or damaged."""
        path = self.path(name)
        try:
            state = _state(path.stat())
        except OSError:
            return None
        if path not in _verified or _verified[path][0] != state:
            _verified[path] = state, _verified_key(path)
        return _verified[path][1]

    def load(self, name: str, cls: type[T], *, keep: bool = True) -> T:
        """Read a slot without verifying it. Arrays are read-only, and large ones are mapped.

        With ``keep``, it stays among the recent products of this process.
        """
        path = self.path(name)
        if not os.path.lexists(path):  # another machine may just have written it
            self.refresh(name)
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())  # of a file that is open, even a network file system tells the truth
                identity: tuple[object, ...] = path, _state(status), cls
                if (product := recent_products.get(identity)) is None:
                    archive = Archive(file)
                    product = decode(archive.description["value"], cls, archive.array)
                    if keep:
                        recent_products.keep(identity, product, status.st_size)
                return product
        except FileNotFoundError as error:
            raise StoreError(f"{path}: is missing. Repeat the `nn2 run` command to make it again.") from error
        except (*DAMAGE, TypeError) as error:
            message = f"{path}: cannot be read ({error!r}). Repeat the `nn2 run` command to make it again."
            raise UnreadableProduct(message, name, cls) from error

    def refresh(self, name: str) -> None:
        """Make a network file system look again at the folders above a slot, from the run folder down."""
        folders = [folder for folder in self.path(name).parents if folder.is_relative_to(self.root)]
        for folder in reversed(folders):
            with contextlib.suppress(OSError), os.scandir(folder) as entries:
                next(entries, None)

    def names(self, folder: str) -> list[str]:
        """The slots at any depth under ``folder``."""
        top = self.root / PRODUCTS
        return sorted(path.relative_to(top).as_posix()[:-4] for path in inside(top, folder).rglob("*.npz"))

    def discard(self, name: str) -> None:
        """Empty a slot. A file that does not prove to be a product is left alone."""
        path = self.path(name)
        try:
            with path.open("rb") as file:
                Archive(file)
            path.unlink()
        except DAMAGE as error:
            log.info("%s is not removed: %s", path, error)

    def discard_unreadable(self, error: UnreadableProduct) -> list[str]:
        """Empty the slot of ``error``, and the others of its class that cannot be read either. Return their names."""
        unreadable = [error.name]
        for name in self.names(error.name.partition("/")[0]):
            if name != error.name and self._class_name(name) == error.cls.__name__:
                try:
                    self.load(name, error.cls)
                except UnreadableProduct:
                    unreadable.append(name)
        for name in unreadable:
            self.discard(name)
        return unreadable

    def _class_name(self, name: str) -> str | None:
        with contextlib.suppress(*DAMAGE, TypeError), self.path(name).open("rb") as file:
            return Archive(file).description["value"]["class"]
        return None


def write_product(path: Path, key: str, value: object) -> None:
    """Write a new file, in the form of a slot's."""
    arrays: dict[str, Any] = {}
    tree = encode(value, arrays)
    write_archive(path, {"key": key, "arrays": list(arrays), "value": tree}, arrays)


def _state(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _verified_key(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            archive = Archive(file)
            archive.verify()
            return archive.description["key"]
    except DAMAGE as error:
        log.warning("%s is damaged (%s), so it is not used; a run makes it again.", path, error)
        return None
