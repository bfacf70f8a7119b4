"""What an export or a finder chart needs of a finished run."""

from pathlib import Path
from typing import Any, Protocol

from astropy.table import Table

from nn2.output.matrices import Matrices


class FinishedRun(Protocol):
    """`nn2.Run` is one."""

    @property
    def folder(self) -> Path: ...

    @property
    def record(self) -> dict[str, Any]: ...

    @property
    def calibration(self) -> Table: ...

    @property
    def candidates(self) -> Table: ...

    @property
    def rejected(self) -> Table: ...

    @property
    def lightcurves(self) -> Table: ...

    @property
    def zero_levels(self) -> Table: ...

    @property
    def epochs(self) -> Table: ...

    @property
    def movers(self) -> Table: ...

    @property
    def sources(self) -> Table: ...

    def matrices(self, id: int, band: str | None = None) -> Matrices: ...
