"""The numeric columns of a FITS binary table, found from its header: times, flags, and images in cells."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from nn2.read.fits.hdus import Hdu, StoredImage, read_cells

_BYTES = {"L": 1, "B": 1, "A": 1, "I": 2, "J": 4, "K": 8, "E": 4, "D": 8, "C": 8, "M": 16, "P": 8, "Q": 16, "X": 1 / 8}
_BITPIX = {"B": 8, "I": 16, "J": 32, "K": 64, "E": -32, "D": -64}


@dataclass(frozen=True)
class Column:
    """Where a column's cells lie."""

    first: StoredImage
    """The cell of the first row."""
    rows: int
    row_bytes: int
    unit: str

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one cell; empty for a number."""
        return self.first.shape


def columns_of(hdu: Hdu) -> dict[str, Column]:
    """The numeric columns by their names in capitals. Empty for what is no table, or a damaged one."""
    cards, table = hdu.cards, hdu.table
    if table is None:
        return {}
    rows, row_bytes = table.shape
    columns, offset = {}, 0
    for n in range(1, len(cards.values)):
        form = re.match(r"(\d{0,12})([LBAIJKEDCMPQX])", cards.text(f"TFORM{n}").upper())
        if form is None:
            break
        count = int(form[1] or 1)
        size = math.ceil(count * _BYTES[form[2]])
        shape = tuple(map(int, reversed(re.findall(r"\d{1,12}", cards.text(f"TDIM{n}")))))
        if form[2] in _BITPIX and count == math.prod(shape):
            scale, zero = cards.number(f"TSCAL{n}") or 1.0, cards.number(f"TZERO{n}") or 0.0
            place = {"data_start": table.data_start + offset, "data_bytes": size}
            first = replace(table, shape=shape, bitpix=_BITPIX[form[2]], scale=scale, zero=zero, **place)  # type: ignore[arg-type]
            columns[cards.text(f"TTYPE{n}").upper()] = Column(first, rows, row_bytes, cards.text(f"TUNIT{n}"))
        offset += size
    return columns if offset == row_bytes else {}


def read_column(column: Column, name: str) -> np.ndarray:
    """The first number of each cell, as float64."""
    first = column.first
    with np.errstate(invalid="ignore"):
        return read_cells(first, column.rows, column.row_bytes, name).astype(float) * first.scale + first.zero


def image_in_row(column: Column, row: int) -> StoredImage:
    """One cell of a column of images."""
    return replace(column.first, data_start=column.first.data_start + row * column.row_bytes, plane=row)
