"""The tables are what astropy would write, byte for byte."""

import io

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from nn2.errors import StoreError
from nn2.output.ecsv import read_table, write_parts, write_table
from nn2.output.rows_by_id import RowsById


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


def test_rows_by_id_are_those_that_astropy_reads(tmp_path):
    table = Table({"id": [7, 7, 3, 12, 12, 7], "text": ["a b", 'a "q', "line\n9 break", "σ", "x", "nan"]})
    table["flux"] = MaskedColumn([0.1, -1e-7, 1e22, np.inf, 1 / 3, 0], mask=[0, 1, 0, 0, 0, 0], unit="mag")
    table["used"], table["note"] = np.arange(6) % 2 == 0, MaskedColumn(list("abcdef"), mask=[1, 0, 0, 1, 1, 0])
    write_parts([table[:1], table[1:4], table[4:], table[:0]], tmp_path / "table.ecsv")
    whole, rows = read_table(tmp_path, "table"), RowsById(tmp_path / "table.ecsv")
    assert whole["text"].tolist() == table["text"].tolist()
    for ids in ([7], [12, 3], [3, 7, 12], [5], []):
        expected, found = whole[np.isin(whole["id"], ids)], rows.of(ids)
        for like, column in zip(expected.itercols(), found.itercols(), strict=True):
            assert (column.name, column.unit, column.dtype.kind) == (like.name, like.unit, like.dtype.kind)
            assert column.tolist() == like.tolist()

    write_table(table[1:], tmp_path / "table.ecsv")
    with pytest.raises(StoreError, match="has new results"):
        rows.of([7])
    table.write(tmp_path / "commas.ecsv", delimiter=",")
    with pytest.raises(StoreError, match=r"commas\.ecsv: cannot be read"):
        RowsById(tmp_path / "commas.ecsv")
