"""The curves of a run folder, for what is drawn from them a few candidates at a time."""

from pathlib import Path

from nn2.output.matrices import MatricesFile
from nn2.output.rows_by_id import RowsById


class WrittenCurves:
    """The three files that grow with the candidates and with their epochs."""

    def __init__(self, root: Path) -> None:
        self.lightcurves = RowsById(root / "lightcurves.ecsv")
        self.zero_levels = RowsById(root / "zero_levels.ecsv")
        self.matrices = MatricesFile(root / "matrices.fits")
