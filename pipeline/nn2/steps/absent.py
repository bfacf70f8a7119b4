"""Frames of earlier nights whose files are gone. What was read of them is stored, so `nn2 add` goes on without them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from nn2.config import Config
from nn2.engine.store.keys import file_digest, make_key
from nn2.engine.store.products import Store
from nn2.errors import NN2Error
from nn2.read.fits.planes import stem
from nn2.read.inputs import FrameFile
from nn2.read.tables.manifest import Row
from nn2.wording import counted, list_names

_MOST_NAMED = 12
_TIME_DECIMALS = 6


@dataclass(frozen=True)
class Remembered:
    """One frame as its headers gave it, without its mask and variance."""

    file: FrameFile
    id: str
    source: str
    """With ``id``, its entries in `nn2.steps.read.Inputs`."""


@dataclass(frozen=True)
class _Headers:
    frames: tuple[Remembered, ...]
    conventions: str
    """A key of the settings and of the manifest's rows that they were read with."""


@dataclass(frozen=True)
class HeaderMemory:
    """The stored frames of each input file."""

    store: Store
    settings: str
    rows: Mapping[Path, Sequence[Row]]

    @staticmethod
    def of(store: Store, config: Config, rows: Mapping[Path, Sequence[Row]]) -> "HeaderMemory":
        instruments = [file_digest(path) for path in config.instruments if path.is_file()]
        return HeaderMemory(store, make_key(config.keywords, config.mask_bits, instruments), rows)

    def remember(self, frames: Iterable[Remembered]) -> None:
        by_path = defaultdict(list)
        for frame in frames:
            by_path[Path(frame.file.path)].append(replace(frame, file=replace(frame.file, planes=())))
        for path, own in by_path.items():
            headers = _Headers(tuple(own), self._conventions(path))
            if not self.store.has(_product(path), key := make_key(headers)):
                self.store.save(_product(path), key, headers)

    def recall(self, paths: Sequence[Path], present: Sequence[FrameFile]) -> list[Remembered]:
        """The frames of these absent files, but for those that are among the ``present``, moved or packed."""
        stored = {path: _load(self.store, path) for path in paths}
        exposures = {_exposure(file) for file in present if file.meta.mjd is not None}
        stems = {stem(Path(file.path).name) for file in present}
        frames, needed = [], []
        for path, headers in stored.items():
            if headers is None:
                needed += [] if stem(path.name) in stems else [str(path)]
                continue
            own = [frame for frame in headers.frames if _exposure(frame.file) not in exposures]
            if own and headers.conventions != self._conventions(path):
                needed.append(str(path))
            frames += own
        if needed:
            raise frames_needed(needed, "read their headers again")
        return frames

    def _conventions(self, path: Path) -> str:
        rows = [
            (row.hdu, repr(row.values), [each.name for each in row.planes.values()]) for row in self.rows.get(path, ())
        ]
        return make_key(self.settings, rows)


def frames_once_at(path: Path, by_id: Mapping[str, FrameFile], store: Store) -> list[FrameFile]:
    """Those of today's frames that an absent file held, wherever they lie now."""
    headers = _load(store, path)
    if headers is None:
        return [file for file in by_id.values() if stem(Path(file.path).name) == stem(path.name)]
    same = [by_id[frame.id] for frame in headers.frames if frame.id in by_id]
    exposures = {_exposure(frame.file) for frame in headers.frames}
    return same or [file for file in by_id.values() if _exposure(file) in exposures]


def frames_needed(paths: Iterable[str], work: str) -> NN2Error:
    """The error for files of earlier nights that are gone, and without which ``work`` cannot be done."""
    paths = sorted(set(paths))
    return NN2Error(
        f"{counted(len(paths), 'file')} of earlier nights must be there to {work}: {list_names(paths, _MOST_NAMED)}. "
        "Put them back, or give their new place as one more input. The results are as they were."
    )


def _product(path: Path) -> str:
    return f"headers/{make_key(path)}"


def _load(store: Store, path: Path) -> _Headers | None:
    return None if store.key_of(_product(path)) is None else store.load(_product(path), _Headers)


def _exposure(file: FrameFile) -> tuple[object, ...]:
    return stem(Path(file.path).name), round(file.meta.mjd or 0.0, _TIME_DECIMALS), file.shape
