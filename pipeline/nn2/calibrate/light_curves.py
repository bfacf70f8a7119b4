"""A measured curve on the output's flux scale, with its zero level set."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nn2.model.field import EpochInfo
from nn2.model.flags import PointFlag, SourceFlag
from nn2.model.reduction import FluxScale, Reduction, SeriesHandle
from nn2.photometry.curve import Curve
from nn2.photometry.measure import Measurement
from nn2.solver.baseline import Baseline, ZeroLevel, zero_level

HIDDEN_SIGMAS, PLAIN_POINT_SIGMAS = 3.0, 8.0
"""Of the constant point source. Its error holds half the light just around it, so a host's cusp stays below these 8."""
MOST_OF_CHANGE = 2.0
"""A source whose constant light is more, over its change, is more likely a star or a nucleus than a transient."""
DEEPEST_DIP = 0.25
"""Of the lower maximum. Before its second maximum in the red, a supernova fades by less."""


@dataclass(frozen=True)
class LightCurve:
    epochs: list[EpochInfo]
    scale: FluxScale
    curve: Curve
    """Its flux has the zero level taken off."""
    zero: ZeroLevel
    constant: float = np.nan
    """The flux of the point source at the zero level: add it to the curve for the total."""
    constant_error: float = np.nan

    @property
    def mjd(self) -> np.ndarray:
        return np.array([epoch.mjd for epoch in self.epochs], float)

    def rows_of(self, epochs: Sequence[EpochInfo]) -> np.ndarray:
        """The index of each of these epochs in the curve; −1 for one that it does not list."""
        rows = {epoch.id: row for row, epoch in enumerate(self.epochs)}
        return np.array([rows.get(epoch.id, -1) for epoch in epochs])

    @property
    def error(self) -> np.ndarray:
        return np.hypot(self.curve.external, self.curve.internal)


def zero_level_of(measured: Measurement, mjd: np.ndarray, baseline: Baseline) -> ZeroLevel:
    """In the grid's flux unit, and for the measured epochs. ``mjd`` has the times of the whole series."""
    return zero_level(mjd[measured.epochs], measured.curve.flux, measured.curve.covariance, baseline)


def finish_curve(
    measured: Measurement,
    zero: ZeroLevel,
    handle: SeriesHandle,
    reduction: Reduction,
    left_out: Collection[str] = (),
) -> LightCurve | None:
    """Put a curve on the flux scale of the outputs, and take off its zero level.

    Parameters
    ----------
    measured, zero
        In the grid's flux unit; the latter from `zero_level_of`.
    handle
        Its series.
    reduction
        Holds the band's epochs and flux scale.
    left_out
        Identifiers of the epochs that cover the source, but could not be subtracted on its patch.

    Returns
    -------
    LightCurve or None
        In a run of one pointing it has all epochs of the band, and in a survey those that cover the source. None if
        there are none.
    """
    curve, scale = measured.curve, reduction.scale_of(handle)
    apart = [handle.epochs[n].id for n in measured.apart]
    flags = dict.fromkeys([*left_out, *apart], int(PointFlag.DISCONNECTED))
    flags |= {handle.epochs[n].id: int(flag) for n, flag in zip(measured.epochs, curve.point_flags, strict=True)}
    epochs = reduction.epochs(handle.field, handle.band)
    if not reduction.is_one_pointing:
        epochs = [epoch for epoch in epochs if not flags.get(epoch.id, PointFlag.NO_DATA) & PointFlag.NO_DATA]
    if not epochs:
        return None
    rows = {handle.epochs[n].id: row for row, n in enumerate(measured.epochs)}
    origins = np.array([rows.get(epoch.id, -1) for epoch in epochs])
    one_or_nan = np.where(origins >= 0, 1, np.nan)  # blanks what the index −1 of an unmeasured epoch picks
    of_pairs = np.outer(one_or_nan, one_or_nan)

    def spread(values: np.ndarray, factor: float = scale.factor) -> np.ndarray:
        """From the measured epochs to the listed ones, along each axis."""
        picked = factor * values[origins]
        return picked * one_or_nan if values.ndim == 1 else picked[:, origins] * of_pairs

    flux, covariance = spread(curve.flux), spread(curve.covariance, scale.factor**2)
    used = zero.used[origins] & (origins >= 0)
    zero = replace(zero, level=scale.factor * zero.level, error=scale.factor * zero.error, used=used)
    has_gaps = bool(np.isnan(flux).any())
    finished = replace(
        curve,
        flux=flux - zero.level,
        external=spread(curve.external),
        internal=spread(curve.internal),
        covariance=covariance,
        differences=spread(curve.differences),
        errors=spread(curve.errors),
        weights=spread(curve.weights, scale.factor**-2),
        point_flags=np.array([flags.get(epoch.id, int(PointFlag.NO_DATA)) for epoch in epochs]),
        flags=curve.flags & ~int(SourceFlag.MISSING_EPOCHS) | int(SourceFlag.MISSING_EPOCHS) * has_gaps,
    )
    if measured.mean is None:
        return LightCurve(epochs, scale, finished, zero)
    # The mean image holds the constant light, and the same mean of the curve.
    mean_of_curve = np.nansum(spread(measured.mean.weights, 1.0) * finished.flux)
    constant = float(measured.mean.flux * scale.factor - mean_of_curve)
    return LightCurve(epochs, scale, finished, zero, constant, measured.mean.error * scale.factor)


def with_true_zeros(bands: Sequence[LightCurve]) -> list[LightCurve]:
    """Allow for light that is in every epoch of one source, which no difference shows.

    Where the quiet epochs may still hold some, the constant point source is the most that they can hold. If that is a
    plain point and in no band far brighter than the change, it is the transient's own light, and becomes the zero
    level. Otherwise it may be a host's cusp, a nucleus or a star, and the curve is only flagged.
    """
    is_star = any(_is_plain_point(each) and not may_be_own_light(each) for each in bands)
    curves = []
    for each in bands:
        if each.zero.may_hold_light and each.constant > HIDDEN_SIGMAS * max(each.constant_error, each.zero.error):
            flagged = replace(each.curve, flags=each.curve.flags | int(SourceFlag.UNCERTAIN_ZERO))
            each = replace(each, curve=flagged)
            if _is_plain_point(each) and not is_star:
                each = _from_constant(each)
        curves.append(each)
    return curves


def _is_plain_point(each: LightCurve) -> bool:
    return each.constant > PLAIN_POINT_SIGMAS * each.constant_error


def may_be_own_light(each: LightCurve) -> bool:
    """Whether its constant point source may be a transient that no epoch is free of."""
    is_faint = each.constant < MOST_OF_CHANGE * np.nanmax(each.curve.flux)
    return bool(each.zero.may_hold_light and is_faint and not _brightens_twice(each))


def _brightens_twice(each: LightCurve) -> bool:
    """Whether it dips between two maxima, more deeply than a supernova does before its second."""
    order = np.argsort(each.mjd)
    total, error = each.curve.flux[order] + each.constant, each.error[order]
    surely = total - HIDDEN_SIGMAS * error
    before, after = np.fmax.accumulate(surely), np.fmax.accumulate(surely[::-1])[::-1]
    return bool(np.any(total + HIDDEN_SIGMAS * error < (1 - DEEPEST_DIP) * np.minimum(before, after)))


def _from_constant(each: LightCurve) -> LightCurve:
    """The curve with the constant point source in its flux."""
    error = float(np.hypot(each.constant_error, each.zero.error))
    rule = "auto: the constant point source, since it shines in every epoch"
    true_zero = ZeroLevel(
        each.zero.level - each.constant, error, np.zeros_like(each.zero.used), rule, is_beside_event=True
    )
    whole = replace(each.curve, flux=each.curve.flux + each.constant)
    return replace(each, curve=whole, zero=true_zero, constant=0.0)
