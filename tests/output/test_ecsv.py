"""The tables are what astropy would write, byte for byte."""

import io

import numpy as np
from astropy.table import MaskedColumn, Table

from nn2.output.ecsv import write_table


def test_the_rows_are_formatted_as_astropy_formats_them(tmp_path):
    texts = ["plain", "two words", 'a "quote"', "", " padded ", "#1", "tab\there", "line\nbreak", "σ,"]
    numbers = np.array([0.1, -1e-7, 1e22, np.nan, np.inf, 1 / 3, 60000.123456789, 0, 1e16])
    is_masked = np.arange(9) % 4 == 1
    table = Table(meta={"baseline": "auto"})
    for name, values in {"text": texts, "double": numbers, "single": numbers.astype("f4"), "id": range(9)}.items():
        table[name], table[f"masked_{name}"] = list(values), MaskedColumn(values, mask=is_masked, description="Some")
    table["forced"] = is_masked
    for rows in (table, table[:0]):
        write_table(rows, tmp_path / "table.ecsv")
        rows.write(expected := io.StringIO(), format="ascii.ecsv")
        assert (tmp_path / "table.ecsv").read_text(encoding="utf-8") == expected.getvalue()
