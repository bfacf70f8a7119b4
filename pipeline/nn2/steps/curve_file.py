"""The finished curves of a run wait in a scratch file, so that the process holds only a few of them.

They are measured in batches of neighbours, but the tables list them in the order of their sources.
"""

import contextlib
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.engine.store.atomic import explained, scratch_folder
from nn2.model.reduction import Reduction

MOST_HELD_BYTES = 40_000_000
"""The first curves stay in memory, which spares a usual run the time to read them again and again."""
_OBJECT_BYTES = 2500
"""What a curve takes beside its four matrices."""


class CurveFile(Sequence[list[LightCurve]]):
    """For each source, its curve in each band. All are put in before any is read."""

    def __init__(self, file: IO[bytes], root: Path, reduction: Reduction, count: int) -> None:
        self._file, self._root = file, root
        self._epochs = {epoch.id: epoch for field in reduction.fields for epoch in field.epochs}
        self._starts = np.full(count, -1)
        self._held: dict[int, list[LightCurve]] = {}
        self._bytes = 0

    def put(self, row: int, bands: list[LightCurve]) -> None:
        self._bytes += sum(_OBJECT_BYTES + 4 * each.curve.covariance.nbytes for each in bands)
        if self._bytes <= MOST_HELD_BYTES:
            self._held[row] = bands
            return
        packed = [([epoch.id for epoch in each.epochs], replace(each, epochs=[])) for each in bands]
        with explained(self._root):
            self._starts[row] = self._file.tell()
            pickle.dump(packed, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, row: int) -> list[LightCurve]:  # type: ignore[override]
        if self._starts[row] < 0:
            return self._held.get(row, [])
        self._file.seek(self._starts[row])
        bands = []
        for ids, each in pickle.load(self._file):
            each.epochs.extend(map(self._epochs.__getitem__, ids))
            bands.append(each)
        return bands


@contextlib.contextmanager
def open_curve_file(root: Path, reduction: Reduction, count: int) -> Iterator[CurveFile]:
    """For so many sources. The file has no name: it ends with the process, and no other can put a pickle in it."""
    with explained(root):
        scratch_folder(root).mkdir(parents=True, exist_ok=True)
        file = tempfile.TemporaryFile(dir=scratch_folder(root))  # noqa: SIM115
    try:
        yield CurveFile(file, root, reduction, count)
    finally:
        with contextlib.suppress(OSError):  # on a full disk, closing fails as writing did
            file.close()
