"""A finished run with other values in its tables, for the tests of what reads them."""

import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn

import nn2


def with_columns(run, table, **columns):
    """A value that is None is masked, and one value stands for all rows."""
    changed = getattr(run, table).copy()
    for name, given in columns.items():
        values = list(given) if np.ndim(given) else [given] * len(changed)
        filler = next((value for value in values if value is not None), 0.0)
        filled = [filler if value is None else value for value in values]
        changed[name] = MaskedColumn(filled, mask=[value is None for value in values])
    return replace(run, **{table: changed})


def stored_run(version, folder):
    """A run folder as an earlier release wrote it."""
    with zipfile.ZipFile(Path(__file__).parent / "format" / f"version{version}.zip") as archive:
        archive.extractall(folder)
    return nn2.open_run(folder)
