"""The tables of a run folder on disk, in UTF-8 whatever the locale."""

from pathlib import Path

from astropy.table import Table

from nn2.errors import StoreError

_OF_EVERY_RELEASE = "candidates", "rejected", "lightcurves", "zero_levels", "epochs", "pairs"
_OPTIONAL = "calibration", "movers", "sources", "new"
"""A folder of an early release lacks these."""
TABLES = (*_OF_EVERY_RELEASE, *_OPTIONAL)


def write_table(table: Table, path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        table.write(file, format="ascii.ecsv")


def read_tables(root: Path) -> dict[str, Table]:
    return {name: read_table(root, name) for name in TABLES}


def read_table(root: Path, name: str) -> Table:
    path = root / f"{name}.ecsv"
    if name in _OPTIONAL and not path.exists():
        return Table()
    try:
        return Table.read(path.read_text(encoding="utf-8").split("\n"), format="ascii.ecsv")
    except (OSError, ValueError) as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({error})"
        raise StoreError(f"{path}: {cause}. Repeat the `nn2 run` command to finish the run.") from error
