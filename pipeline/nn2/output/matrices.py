"""``matrices.fits``: a binary table for each field, band and length of curve, with a row for each source."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import fits

from nn2.calibrate.light_curves import LightCurve
from nn2.model.reduction import Reduction, Source
from nn2.output.result_file import ResultFile

_BLOCK_BYTES = 2880
"""FITS pads each header and each table to a multiple of this."""
_SQUARES = "A", "E", "weight", "covariance"


@dataclass(frozen=True)
class Matrices:
    """The pairs of one source in one band. Missing pairs and epochs are NaN."""

    epochs: np.ndarray
    """The numbers of the N epochs, as in the tables."""
    differences: np.ndarray
    """A[i, j] = V[j] − V[i]."""
    errors: np.ndarray
    """E[i, j]"""
    weights: np.ndarray
    """Those that the solution gave to the pairs."""
    covariance: np.ndarray
    """Of the fluxes, without the error of the zero level."""
    chi2: float
    dof: int


class _Kind(NamedTuple):
    """What the curves of one table have in common."""

    field: int
    band: str
    epochs: int

    @staticmethod
    def of(source: Source, each: LightCurve) -> "_Kind":
        return _Kind(source.field, each.scale.band, len(each.epochs))


def write_matrices(
    path: Path, reduction: Reduction, sources: Sequence[Source], curves: Sequence[list[LightCurve]]
) -> None:
    """Lay out the tables, and then put each curve's row in its place. astropy would need a whole table at once."""
    rows: Counter[_Kind] = Counter()
    # In one pointing all curves of a band have its epochs, and it has its table even with no source.
    for scale in reduction.scales if reduction.is_one_pointing else ():
        rows[_Kind(scale.field, scale.band, len(reduction.epochs(scale.field, scale.band)))] = 0
    rows.update(_Kind.of(source, each) for source, bands in zip(sources, curves, strict=True) for each in bands)
    numbers = reduction.epoch_numbers()
    with path.open("wb") as file:
        file.write(fits.PrimaryHDU().header.tostring().encode())
        next_row = {}
        for version, kind in enumerate(sorted(rows), 1):
            file.write(_header(kind, rows[kind], version).tostring().encode())
            next_row[kind] = file.tell()
            file.seek(_padded(rows[kind] * _row_type(kind.epochs).itemsize), os.SEEK_CUR)
        file.truncate()  # so that it ends with the padding of the last table
        for source, bands in zip(sources, curves, strict=True):
            for each in bands:
                kind = _Kind.of(source, each)
                file.seek(next_row[kind])
                next_row[kind] += file.write(_row(source.id, each, numbers))


@cache
def _row_type(epochs: int) -> np.dtype:
    squares = [(name, ">f8", (epochs, epochs)) for name in _SQUARES]
    return np.dtype([("id", ">i8"), ("epoch", ">i8", (epochs,)), *squares, ("chi2", ">f8"), ("dof", ">i8")])


def _row(id: int, each: LightCurve, numbers: Mapping[str, int]) -> bytes:
    curve, epochs = each.curve, [numbers[epoch.id] for epoch in each.epochs]
    squares = curve.differences, curve.errors, curve.weights, curve.covariance
    return np.array((id, epochs, *squares, curve.chi2, curve.dof), _row_type(len(epochs))).tobytes()


def _header(kind: _Kind, rows: int, version: int) -> fits.Header:
    row_type = _row_type(kind.epochs)
    names = row_type.names or ()
    cards: list[tuple[object, ...]] = [
        ("XTENSION", "BINTABLE", "binary table extension"),
        ("BITPIX", 8, "array data type"),
        ("NAXIS", 2, "number of array dimensions"),
        ("NAXIS1", row_type.itemsize, "length of dimension 1"),
        ("NAXIS2", rows, "length of dimension 2"),
        ("PCOUNT", 0, "number of group parameters"),
        ("GCOUNT", 1, "number of groups"),
        ("TFIELDS", len(names), "number of table fields"),
    ]
    for n, name in enumerate(names, 1):
        shape = row_type[name].shape
        repeat = math.prod(shape) if math.prod(shape) > 1 else ""
        letter = "K" if row_type[name].base.kind == "i" else "D"
        cards += [(f"TTYPE{n}", name), (f"TFORM{n}", f"{repeat}{letter}")]
        if shape:
            cards.append((f"TDIM{n}", f"({','.join(map(str, shape))})"))
    band = quote(kind.band, " +'")  # a header holds only ASCII
    cards += [("EXTNAME", "MATRICES"), ("EXTVER", version), ("BAND", band), ("FIELD", kind.field + 1)]
    return fits.Header(cards)


def _padded(size: int) -> int:
    return size + -size % _BLOCK_BYTES


class MatricesFile(Mapping[tuple[int, str], Matrices]):
    """By candidate and band. It holds only where each row lies, and reads that when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.file = ResultFile(path)
        self._rows: dict[str, dict[int, tuple[int, int]]] = {}
        """By band and candidate: where the row starts, and how many epochs it has."""
        with self.file.open() as file:
            _next_header(file)
            while file.tell() < self.file.size:
                self._index_table(file)

    def __getitem__(self, curve: tuple[int, str]) -> Matrices:
        id, band = curve
        start, epochs = self._rows[band][id]
        row_type = _row_type(epochs)
        with self.file.open() as file:
            file.seek(start)
            (row,) = np.frombuffer(file.read(row_type.itemsize), row_type)
        a, e, weights, covariance = (row[name].astype(float) for name in _SQUARES)
        return Matrices(row["epoch"].astype(int), a, e, weights, covariance, float(row["chi2"]), int(row["dof"]))

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return ((id, band) for band, rows in self._rows.items() for id in rows)

    def __len__(self) -> int:
        return sum(map(len, self._rows.values()))

    def _index_table(self, file: BinaryIO) -> None:
        header = _next_header(file)
        epochs = int(header.get("TFORM2", "").removesuffix("K") or 1)
        row_type = _row_type(epochs)
        names = tuple(header.get(f"TTYPE{n + 1}") for n in range(header.get("TFIELDS", 0)))
        if names != row_type.names or header["NAXIS1"] != row_type.itemsize or "BAND" not in header:
            raise ValueError("it has a table that nn2 did not write")
        first, size = file.tell(), header["NAXIS2"] * row_type.itemsize
        if first + size > self.file.size:
            raise ValueError("it is cut short")
        band = unquote(header["BAND"]).strip()  # as the ECSV tables have it
        rows = self._rows.setdefault(band, {})
        for start in range(first, first + size, row_type.itemsize):
            file.seek(start)
            rows[int.from_bytes(file.read(row_type["id"].itemsize), "big")] = start, epochs
        file.seek(first + _padded(size))


def _next_header(file: BinaryIO) -> fits.Header:
    try:
        return fits.Header.fromfile(file)
    except EOFError:
        raise ValueError("it is cut short") from None
