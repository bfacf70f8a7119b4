"""A finished run, as Python sees it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from nn2.errors import UsageError
from nn2.output.difference import Subtraction
from nn2.output.ecsv import read_tables
from nn2.output.matrices import Matrices, read_matrices
from nn2.reduction import REDUCTION, Reduction, SeriesHandle
from nn2.store.products import Store
from nn2.store.record import read_record
from nn2.workflow import series_products as products
from nn2.workflow.differences import pair_difference
from nn2.workflow.stamps import Stamps, cut_stamps


@dataclass(frozen=True)
class Run:
    """The tables of a run folder, and the way to its matrices and pixels."""

    folder: Path
    record: dict[str, Any] = field(repr=False)
    """The content of ``run.json``."""
    candidates: Table = field(repr=False)
    rejected: Table = field(repr=False)
    lightcurves: Table = field(repr=False)
    zero_levels: Table = field(repr=False)
    epochs: Table = field(repr=False)
    pairs: Table = field(repr=False)

    @property
    def failures(self) -> tuple[str, ...]:
        """Work that failed, and is missing from the results."""
        return tuple(self.record.get("failures", ()))

    def lightcurve(self, id: int, band: str | None = None) -> Table:
        """The rows of one candidate, in one band or in all."""
        self._candidate(id)
        rows = self.lightcurves[self.lightcurves["id"] == id]
        return rows if band is None else rows[rows["band"] == band]

    def matrices(self, id: int, band: str | None = None) -> Matrices:
        """A, E and the covariance of a candidate. ``band`` is needed only if it has several."""
        return self._matrices[id, self._band(id, band)]

    def stamps(self, id: int, band: str | None = None, size_px: int | None = None) -> Stamps:
        """A candidate in every epoch, and in a difference of every epoch."""
        row, band = self._candidate(id), self._band(id, band)
        curve = self.lightcurve(id, band)
        quiet = curve["epoch"][curve["baseline"]].tolist()
        handle = next(h for h in self._reduction.series_at(row["field"] - 1, row["x"], row["y"]) if h.band == band)
        return cut_stamps(self._store(handle), self._reduction, handle, row["x"], row["y"], quiet, size_px)

    def difference(self, first: int, second: int, patch: str | None = None) -> Subtraction:
        """The whole image of one epoch minus another. ``patch`` is needed only if they share several."""
        numbers, found = self._reduction.epoch_numbers(), {}
        for handle in self._reduction.series:
            own = [numbers[epoch.id] for epoch in handle.epochs]
            if first in own and second in own and patch in (None, handle.patch.name):
                found[handle.patch.name] = handle, own.index(first), own.index(second)
        if len(found) > 1:
            raise UsageError(f"Epochs {first} and {second} share several patches. Name one of: {', '.join(found)}.")
        for handle, a, b in found.values():
            if products.load_series(self._store(handle), handle).linked[a, b]:
                return pair_difference(
                    self._store(handle), handle, a, b, self._reduction.surveys[handle.field].grid.wcs
                )
        raise UsageError(f"{self.folder}: epochs {first} and {second} were not subtracted; see pairs.ecsv.")

    def _candidate(self, id: int) -> Any:
        rows = np.flatnonzero(self.candidates["id"] == id)
        if not len(rows):
            raise UsageError(f"{self.folder}: has no candidate {id}; see candidates.ecsv.")
        return self.candidates[rows[0]]

    def _band(self, id: int, band: str | None) -> str:
        self._candidate(id)
        bands = [name for number, name in self._matrices if number == id]
        if band in bands or (band is None and len(bands) == 1):
            return band or bands[0]
        raise UsageError(f"Candidate {id} was measured in these bands: {', '.join(bands) or 'none'}. Name one.")

    def _store(self, handle: SeriesHandle) -> Store:
        products.verify_series(Store(self.folder), handle)
        return Store(self.folder)

    @cached_property
    def _matrices(self) -> dict[tuple[int, str], Matrices]:
        return read_matrices(self.folder / "matrices.fits")

    @cached_property
    def _reduction(self) -> Reduction:
        return Store(self.folder).load(REDUCTION, Reduction)


def open_run(folder: str | Path) -> Run:
    """Read a run folder. Nothing in it is changed, so it may be read-only."""
    root = Path(folder).resolve()
    record = read_record(root)
    return Run(root, record, **read_tables(root))
