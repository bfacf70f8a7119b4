"""The object that every fake is a copy of: its light in each band of the survey, and when it could be seen."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nn2.errors import InputError, UsageError
from nn2.read.passbands import plain_letter
from nn2.read.tables.template import ALL_BANDS, Curve, Template, read_template
from nn2.wording import list_names

LONGEST_DAYS = 36_525.0
"""Of a rise or a decline. No survey spans a century."""


@dataclass(frozen=True)
class Transient:
    """A template as one survey sees it."""

    name: str
    band: str
    """In which a fake's peak has its magnitude and its date; `ALL_BANDS` if they are alike."""
    curves: dict[str, Curve]
    """For each band of the survey. Days count from that peak, and flux 1 is its flux."""

    @property
    def magnitude_name(self) -> str:
        return f"magnitude in {self.band}" if self.band else "magnitude"

    def colour(self, band: str) -> float:
        """By how many magnitudes it is fainter at its peak in a band than in its own."""
        return float(2.5 * np.log10(1 / self.curves[band].flux.max()))

    def describe(self) -> str:
        start = min(curve.lit_days[0] for curve in self.curves.values())
        end = max(curve.lit_days[1] for curve in self.curves.values())
        shines = f"Each fake ({self.name}) shines from {abs(start):.4g} days before its peak to {end:.4g} after"
        if not self.band:
            return f"{shines}, alike in all bands."
        colours = [f"{band} − {self.band} = {self.colour(band):+.2f}" for band in self.curves if band != self.band]
        return f"{shines}. Its peak is that in {self.band}" + "".join(f"; {colour}" for colour in colours) + "."

    def windows(self, times: Mapping[str, np.ndarray]) -> np.ndarray:
        """The spans of dates in which a peak leaves light in some frame.

        Parameters
        ----------
        times
            For each band, the MJD of its frames.

        Returns
        -------
        ndarray, shape (window, 2)
            The first and last MJD of each, in order. They do not overlap.
        """
        spans: list[tuple[float, float]] = []
        for band, mjd in times.items():
            first_day, last_day = self.curves[band].lit_days
            spans += zip(mjd - last_day, mjd - first_day, strict=True)
        starts, ends = np.transpose(sorted(spans))
        reached = np.maximum.accumulate(ends)
        is_after_gap = np.r_[True, starts[1:] > reached[:-1]]
        is_before_gap = np.roll(is_after_gap, -1)
        return np.column_stack([starts[is_after_gap], reached[is_before_gap]])


def choose_template(rise: float | None, decline: float | None, path: Path | None, band: str | None) -> Template | None:
    """The light curve that the options ask for.

    Parameters
    ----------
    rise, decline
        Days from no light to the peak, and from there to none.
    path
        Of a template table.
    band
        That of ``--band``, which is only checked here.

    Returns
    -------
    Template or None
        None if they ask for none, and so for the paper's experiment.
    """
    if band is not None and path is None:
        raise UsageError("--band: names a band of a --template. Give one, or leave it out.")
    if rise is None and decline is None:
        return None if path is None else read_template(path)
    if path is not None:
        raise UsageError("--template gives the whole light curve. Leave out --rise and --decline.")
    if rise is None or decline is None:
        raise UsageError("--rise and --decline go together, as in --rise 18 --decline 50.")
    for option, days in (("--rise", rise), ("--decline", decline)):
        if not 0 < days < LONGEST_DAYS:
            raise UsageError(f"{option} {days:g}: give a number of days above 0, and below a century.")
    triangle = Curve(days=np.array([-rise, 0, decline]), flux=np.array([0, 1.0, 0]))
    return Template(f"--rise {rise:g} --decline {decline:g}", {ALL_BANDS: triangle})


def transient_in(bands: Collection[str], template: Template, peak_band: str | None) -> Transient:
    """Give each band of a survey its curve.

    Parameters
    ----------
    bands
        Of the survey.
    template
        It must have a curve for each of them, or one for all.
    peak_band
        Any band of the template. Default: that of the survey's in which it is brightest.
    """
    curves = {band: _curve_for(band, template) for band in sorted(bands)}
    if peak_band is None:
        peak_band = max(curves, key=lambda band: curves[band].flux.max())
    at_peak = _curve_for(peak_band, template)
    peak_day = at_peak.days[np.argmax(at_peak.flux)]
    peak_flux = at_peak.flux.max()
    relative = {
        band: replace(curve, days=curve.days - peak_day, flux=curve.flux / peak_flux) for band, curve in curves.items()
    }
    return Transient(template.name, ALL_BANDS if ALL_BANDS in template.curves else peak_band, relative)


def _curve_for(band: str, template: Template) -> Curve:
    names = _names_for(band, template.curves)
    if len(names) != 1:
        raise InputError(
            template.name,
            f"needs one curve for band {band}, and has {list_names(list(template.curves), most=12)}. "
            f"Name one {band}, or give a single curve for all bands.",
        )
    return template.curves[names[0]]


def _names_for(band: str, names: Iterable[str]) -> list[str]:
    """The band's own name, or else other spellings of it, such as SDSS-r for r."""
    letter = plain_letter(band) or band
    spellings = [name for name in names if name == ALL_BANDS or (plain_letter(name) or name) == letter]
    return [band] if band in spellings else spellings
