"""Numbers and bytes in the forms that the report's scripts read."""

import base64
import json
import math
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike


def floats(column: Any) -> np.ndarray:
    """A table's column, with NaN where it is masked."""
    return np.where(np.ma.getmaskarray(column), np.nan, np.asarray(column, float))


def numbers(values: ArrayLike, digits: int = 5) -> list[float | None]:
    """Rounded to significant digits, with None for what is masked or not finite."""
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in floats(values).tolist()]


def texts(column: Any) -> list[str]:
    """A table's column, with empty text where it is masked."""
    values, is_masked = np.asarray(column).tolist(), np.ma.getmaskarray(column).ravel().tolist()
    return ["" if gone else str(value) for value, gone in zip(values, is_masked, strict=True)]


def times(column: Any) -> list[float | None]:
    """MJDs, to a tenth of a second."""
    return numbers(column, 11)


def optional(table: Table, name: str) -> Any:
    """A column that the tables of an early release lack. It is all masked then."""
    return table[name] if name in table.colnames else np.ma.masked_all(len(table))


def records(**columns: list[Any]) -> list[dict[str, Any]]:
    """Columns as rows."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def triangle(matrix: np.ndarray) -> str:
    """The elements i < j, row by row, as little-endian 32-bit floats in base 64."""
    return base64.b64encode(matrix[~np.tri(len(matrix), dtype=bool)].astype("<f4").tobytes()).decode()


def png_address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def to_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def source_script(key: str, version: str, bands: list[dict[str, Any]]) -> bytes:
    """A page on disk may run a script that lies beside it, but may not read a data file."""
    return f"receiveSource({to_json(key)},{to_json(version)},{to_json(bands)});\n".encode()
