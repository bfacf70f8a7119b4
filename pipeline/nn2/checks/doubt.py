"""What the checks are given, and what they answer."""

from dataclasses import dataclass

import numpy as np

from nn2.calibrate.light_curves import LightCurve
from nn2.model.flags import SourceFlag
from nn2.model.reduction import SeriesHandle, Source


@dataclass(frozen=True)
class MeasuredSource:
    """A light curve of one series, in the grid's flux unit. Epochs without a flux are NaN."""

    id: int
    position: np.ndarray
    """(2,): x and y on the patch."""
    flux: np.ndarray
    error: np.ndarray
    is_clean: np.ndarray
    """(epoch,): no defect, edge or blend touches the point."""
    was_found: bool
    lone_epoch: str = ""
    """The name of the one epoch that shows it, if that is of this series."""
    uses_kernels: bool = True

    @staticmethod
    def of(source: Source, light_curve: LightCurve, handle: SeriesHandle) -> "MeasuredSource":
        """A finished curve, back on the epochs and in the unit of its series."""
        curve, rows = light_curve.curve, light_curve.rows_of(handle.epochs)
        is_listed, factor = rows >= 0, light_curve.scale.factor
        return MeasuredSource(
            id=source.id,
            position=handle.positions_of([source])[0],
            flux=np.where(is_listed, curve.flux[rows] / factor, np.nan),
            error=np.where(is_listed, light_curve.error[rows] / factor, np.nan),
            is_clean=is_listed & (curve.point_flags[rows] == 0) & (not curve.flags & SourceFlag.BLENDED),
            was_found=not source.forced,
            lone_epoch=next((epoch.name for epoch in handle.epochs if epoch.id == source.epoch), ""),
            uses_kernels=not curve.flags & SourceFlag.APERTURE,
        )

    @property
    def flux_range(self) -> float:
        """From its faintest to its brightest; −∞ if it has no flux."""
        return float(np.nanmax(self.flux, initial=-np.inf) - np.nanmin(self.flux, initial=np.inf))


@dataclass(frozen=True)
class Doubt:
    """A check that failed."""

    sentence: str
    """The cause, and a way out."""
    ids: tuple[int, ...] | None = None
    """The sources that it concerns; None for all of the series."""
