"""What each candidate is, from its curves and the constant sky around it."""

from dataclasses import astuple
from functools import partial

from nn2.classify.classes import CurveFits, Description, describe
from nn2.classify.hosts import HostFinder
from nn2.classify.peak import Peak
from nn2.classify.points import Points
from nn2.engine.context import Context
from nn2.engine.remembered import Remembered
from nn2.steps.forecast import with_progress
from nn2.steps.photometry import Measurements
from nn2.steps.sky import ConstantSky


def classify_sources(measured: Measurements, sky: ConstantSky, context: Context) -> list[Description]:
    """For each source: its host, its class, and what its curve says."""
    reduction, threshold = measured.reduction, context.config.threshold
    finders = [HostFinder(own, field.grid.area_px) for own, field in zip(sky.sources, reduction.fields, strict=True)]
    seeing_px = {field: reduction.seeing_px(field) for field in {handle.field for handle in reduction.series}}
    remembered = Remembered(context.store, "peaks-and-periods")
    fits, descriptions = _RememberedFits(remembered), []
    shown = with_progress("Classifying", measured.sources, len(measured.sources), context)
    for source, curves in zip(shown, measured.curves, strict=True):
        around = finders[source.field].at(source.x, source.y)
        descriptions.append(describe(source, curves, around, seeing_px.get(source.field, 0), threshold, fits))
    remembered.save()
    return descriptions


class _RememberedFits(CurveFits):
    """A curve that has not changed is not fitted again."""

    def __init__(self, remembered: Remembered) -> None:
        self._remembered = remembered

    def peak(self, points: Points) -> Peak | None:
        numbers = self._remembered.numbers(("peak", points), partial(self._peak_numbers, points))
        if not numbers:
            return None
        mjd, mjd_error, flux, flux_error, band = numbers
        return Peak(mjd, mjd_error, flux, flux_error, int(band))

    def period(self, points: Points) -> tuple[float, float] | None:
        numbers = self._remembered.numbers(("period", points), partial(self._period_numbers, points))
        return (numbers[0], numbers[1]) if numbers else None

    def _peak_numbers(self, points: Points) -> tuple[float, ...]:
        peak = super().peak(points)
        return astuple(peak) if peak else ()

    def _period_numbers(self, points: Points) -> tuple[float, ...]:
        return super().period(points) or ()
