"""The class of a source, by rules that are tried in order. Each gives its reason in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from nn2.calibrate.light_curves import LightCurve, may_be_own_light
from nn2.calibrate.magnitudes import LIMIT_SIGMAS
from nn2.classify.hosts import Surroundings
from nn2.classify.peak import Peak, fit_peak
from nn2.classify.period import find_period
from nn2.classify.points import DETECTION_SIGMAS, Points, first_detection
from nn2.model.flags import SourceFlag
from nn2.model.reduction import Source
from nn2.photometry.total import POSITION_ERROR_FWHM

CENTRE_FWHM = 0.2
"""A galaxy's peak is known no better than this, since its light is not symmetric."""
STAR_SIGMAS = 5.0
"""A constant point source that is this clear, over its own error and the zero level's, is there."""
DIP_SIGMAS = 5.0
"""Light that only comes and goes is never so far below its zero level."""


class SourceClass(StrEnum):
    TRANSIENT = "transient"
    NUCLEAR = "nuclear"
    VARIABLE_STAR = "variable star"
    ONE_NIGHT = "one night"
    UNCLEAR = "unclear"


@dataclass(frozen=True)
class Description:
    """What a source is, and what its curve says."""

    kind: SourceClass
    reason: str
    host: int = -1
    """A row of its field's constant sources; −1 if it has none."""
    first_mjd: float = np.nan
    peak: Peak | None = None
    period: tuple[float, float] | None = None
    """In days, with its error."""


class CurveFits:
    """The two parts of a description that take time."""

    def peak(self, points: Points) -> Peak | None:
        return fit_peak(points)

    def period(self, points: Points) -> tuple[float, float] | None:
        return find_period(points)


def describe(
    source: Source,
    curves: Sequence[LightCurve],
    around: Surroundings,
    fwhm_px: float,
    threshold: float,
    fits: CurveFits | None = None,
) -> Description:
    """Classify a source, and read its curve.

    Parameters
    ----------
    source, curves
        With one curve for each band.
    around
        The constant sky at its position.
    fwhm_px
        The typical seeing.
    threshold
        The least significance of a variation.
    fits
        For a caller that may have them already.
    """
    significance = significance_of(source, curves)
    if source.forced and significance < threshold:
        return Description(SourceClass.UNCLEAR, "it does not vary significantly", around.host)
    points, fits = Points.of(curves), fits or CurveFits()
    position_error_fwhm = POSITION_ERROR_FWHM / max(significance, 1)
    is_central = around.offset_px < fwhm_px * np.hypot(CENTRE_FWHM, 2 * position_error_fwhm)
    kind, reason = _class_of(source, curves, points, around, bool(is_central))
    if kind == SourceClass.VARIABLE_STAR:
        return Description(kind, reason, period=fits.period(points))
    peak = None if source.epoch else fits.peak(points)
    return Description(kind, reason, around.host, first_detection(points), peak)


def significance_of(source: Source, curves: Sequence[LightCurve]) -> float:
    """That of the search; or for a forced position, that of its best band."""
    return max((each.curve.significance for each in curves), default=0.0) if source.forced else source.significance


def _class_of(
    source: Source, curves: Sequence[LightCurve], points: Points, around: Surroundings, is_central: bool
) -> tuple[SourceClass, str]:
    has_host = around.host >= 0
    is_a_point = any(_has_constant_point(each) for each in curves)
    comes_and_goes = _comes_and_goes(curves)
    if is_central:
        return SourceClass.NUCLEAR, "it varies at the centre of a galaxy"
    if is_a_point and not has_host:
        return SourceClass.VARIABLE_STAR, "a constant point source lies under it, and it has no host"
    if is_a_point and around.point >= 0 and not comes_and_goes:
        return SourceClass.VARIABLE_STAR, "it is a point source that varies all along, in front of a galaxy"
    if (source.epoch and _is_flare(points)) or _is_one_night(points):
        return SourceClass.ONE_NIGHT, "it is seen in one night only, with no constant point source"
    if not len(points):
        return SourceClass.UNCLEAR, "its epochs have no times"
    if points.pulls.min() < -DIP_SIGMAS and not comes_and_goes:
        return SourceClass.UNCLEAR, "it falls below its usual level, but no constant point source shows there"
    if not has_host and points.nights[-1] < 2 and any(each.curve.flags & SourceFlag.UNCERTAIN_ZERO for each in curves):
        return SourceClass.UNCLEAR, "it shines in both of two nights, as a star or a transient with no host would"
    place = "off the centre of its host" if has_host else "where no star or galaxy is"
    return SourceClass.TRANSIENT, f"it shines for more than one night, {place}"


def _has_constant_point(each: LightCurve) -> bool:
    """What a transient may still have in its quietest epochs does not count."""
    is_clear = each.constant > STAR_SIGMAS * np.hypot(each.constant_error, each.zero.error)
    return bool(is_clear and not may_be_own_light(each))


def _is_flare(points: Points) -> bool:
    """For a source that was found in one epoch. Of two epochs that is always so, though it may shine in both."""
    if not len(points):
        return True
    lit_nights = np.count_nonzero(points.night_pulls > DETECTION_SIGMAS)
    return bool(points.pulls.max() > LIMIT_SIGMAS and lit_nights <= 1)


def _comes_and_goes(curves: Sequence[LightCurve]) -> bool:
    """Whether the band that shows it best has a single event, which rises from its zero level or fades to it."""
    return bool(curves) and max(curves, key=lambda each: each.curve.significance).zero.is_beside_event


def _is_one_night(points: Points) -> bool:
    """Whether one night shows it, and neither any other nor those just beside that one together do."""
    if not len(points):
        return False
    pulls = points.night_pulls
    if len(pulls) == 1:
        return True
    best = int(pulls.argmax())
    others = np.delete(pulls, best)
    before, after = pulls[max(best - 1, 0) : best], pulls[best + 1 : best + 4]
    stretches = before, after[:1], after, np.r_[before, after]
    together = max(each.sum() / np.sqrt(max(len(each), 1)) for each in stretches)
    return bool(pulls[best] > LIMIT_SIGMAS > together and np.abs(others).max(initial=0) < DIP_SIGMAS)
