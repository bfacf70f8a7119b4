"""The rows of some candidates from an ECSV table of the run, without reading the others."""

import csv
import io
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from nn2.output.result_file import ResultFile, reading

Cells = dict[str, Sequence[str]]
"""The text of some rows, by column. An empty cell is masked."""


class _Spans(NamedTuple):
    """Stretches of the file that hold one candidate's rows. Each array is (span,)."""

    ids: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


class RowsById:
    """A table as `write_parts` writes it, whose first column is ``id``."""

    def __init__(self, path: Path) -> None:
        self.file = ResultFile(path)
        with self.file.open() as file:
            header = [file.readline()]
            while header[-1].startswith(b"#"):
                header.append(file.readline())
            self._header_bytes = file.tell()
            self._empty = Table.read(b"".join(header).decode().split("\n"), format="ascii.ecsv")
            if header[-1].split()[0] != b"id":
                raise ValueError("it does not begin with the column id and a space")

    @property
    def colnames(self) -> list[str]:
        return self._empty.colnames

    def bytes_by_id(self) -> dict[int, int]:
        """How much of the file each candidate takes."""
        ids, owners = np.unique(self._spans.ids, return_inverse=True)
        sizes = np.bincount(owners, self._spans.ends - self._spans.starts).astype(int)
        return dict(zip(ids.tolist(), sizes.tolist(), strict=True))

    def of(self, ids: Sequence[int]) -> Table:
        """Their rows, in the order of the file."""
        return self.parse(self.cells_of(ids), self.colnames)

    def cells_of(self, ids: Sequence[int]) -> Cells:
        spans, pieces = self._spans, []
        with self.file.open() as file:
            for n in np.flatnonzero(np.isin(spans.ids, ids)):
                file.seek(spans.starts[n])
                pieces.append(file.read(spans.ends[n] - spans.starts[n]))
            if not pieces:
                return dict.fromkeys(self.colnames, ())
            rows = csv.reader(io.StringIO(b"".join(pieces).decode(), newline=""), delimiter=" ")
            return dict(zip(self.colnames, zip(*rows, strict=True), strict=True))

    def parse(self, cells: Cells, names: Sequence[str]) -> Table:
        """These columns, with their types."""
        with reading(self.file.path):
            columns = [_parsed(cells[name], self._empty[name]) for name in names]
        return Table(columns, meta=dict(self._empty.meta), copy=False)

    @cached_property
    def _spans(self) -> _Spans:
        ids: list[int] = []
        starts, position = [], self._header_bytes
        with self.file.open() as file:
            file.seek(position)
            for row in _rows(file):
                id = int(row.partition(b" ")[0])
                if not ids or id != ids[-1]:
                    ids.append(id)
                    starts.append(position)
                position += len(row)
        edges = np.array([*starts, position])
        return _Spans(np.array(ids, int), edges[:-1], edges[1:])


def _rows(file: BinaryIO) -> Iterator[bytes]:
    """A line that ends within quotes goes on in the next."""
    for row in file:
        while row.count(b'"') % 2 and (rest := file.readline()):
            row += rest
        yield row


def _parsed(cells: Sequence[str], like: Column) -> Column:
    texts = np.array(cells, object)
    is_masked = texts == ""
    if like.dtype.kind == "U":
        values = texts.astype(str)
    elif like.dtype.kind == "b":
        values = texts == "True"
    else:
        texts[is_masked] = 0
        values = texts.astype(like.dtype)
    described = {"name": like.name, "unit": like.unit, "description": like.description}
    return MaskedColumn(values, mask=is_masked, **described) if is_masked.any() else Column(values, **described)
