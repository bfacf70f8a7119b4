"""The tables of what a survey could have seen."""

from typing import Any

import numpy as np
from astropy.table import Table

from nn2.model.reduction import Reduction
from nn2.output.tables import Spec, build_table, sky_positions
from nn2.validation.rates.efficiency import Efficiency

_MAGNITUDES: Spec = {
    "bright": (float, None, "Least peak magnitude"),
    "faint": (float, None, "Greatest peak magnitude"),
}
_COUNTS: Spec = {
    "fakes": (int, None, "How many"),
    "found": (int, None, "Accepted as candidates by the blind search"),
}
_EFFICIENCY: Spec = {
    **_MAGNITUDES,
    "mjd_start": (float, None, "Earliest peak. One that lies in no row leaves no light in any frame"),
    "mjd_end": (float, None, "Latest peak"),
    **_COUNTS,
    "efficiency": (float, None, "Share found, over the whole area; masked with no fakes"),
    "efficiency_error": (float, None, "Binomial, 1 sigma"),
}
_FAKES: Spec = {
    "id": (int, None, "The fake"),
    "ra": (float, "deg", "Masked with no WCS"),
    "dec": (float, "deg", "Masked with no WCS"),
    "x": (float, "pix", "0-based, on the reference grid"),
    "y": (float, "pix", "0-based, on the reference grid"),
    "field": (int, None, "From 1"),
    "hosted": (bool, None, "It was put on an extended source"),
    "magnitude": (float, None, "At its peak; instrumental without a calibration"),
    "peak_mjd": (float, None, "UTC"),
    "found": (bool, None, "Accepted by the blind search"),
    "significance": (float, None, "Of the detection that matches it"),
    "score": (float, None, "Of that detection"),
    "reason": (str, None, "Why that detection was rejected"),
}


def control_time_table(efficiency: Efficiency) -> Table:
    """A row for each bin of peak magnitude."""
    unit = f"{efficiency.area_unit} yr"
    spec: Spec = {
        **_MAGNITUDES,
        **_COUNTS,
        "control_time": (float, "d", "The efficiency, integrated over the date of the peak"),
        "control_time_error": (float, "d", "Binomial, 1 sigma"),
        "area_time": (float, unit, "Area times control time: a number found over this is a rate"),
        "area_time_error": (float, unit, "Binomial, 1 sigma"),
        "control_time_hosted": (float, "d", "From the fakes on hosts alone"),
        "control_time_hosted_error": (float, "d", "Binomial, 1 sigma"),
    }
    rows = []
    for each in efficiency.magnitude_bins():
        share = efficiency.share(each.members)
        control_time = efficiency.control_time(each.members)
        area_time = efficiency.area_time(each.members)
        on_hosts = efficiency.control_time(each.members & efficiency.hosted)
        rows.append((each.low, each.high, share.fakes, share.found, *control_time, *area_time, *on_hosts))
    return build_table(spec, rows, **_about(efficiency))


def efficiency_table(efficiency: Efficiency) -> Table:
    """A row for each bin of peak magnitude and date."""
    rows, date_bins = [], efficiency.date_bins()
    for magnitudes in efficiency.magnitude_bins():
        for dates in date_bins:
            share = efficiency.share(magnitudes.members & dates.members)
            cell = magnitudes.low, magnitudes.high, dates.low, dates.high
            rows.append((*cell, share.fakes, share.found, share.value, share.error))
    return build_table(_EFFICIENCY, rows, **_about(efficiency))


def fake_table(efficiency: Efficiency, plain: Reduction) -> Table:
    """A row for each fake. ``plain`` has the grids that they are on."""
    places = [each.fake.places[0] for each in efficiency.outcomes]
    rows = []
    for outcome, place, (ra, dec) in zip(efficiency.outcomes, places, sky_positions(plain, places), strict=True):
        fake, match = outcome.fake, outcome.detection
        where = ra, dec, place.x, place.y, place.field + 1, fake.hosted
        verdict = (match.significance, match.score, match.reason) if match else (np.nan, np.nan, "")
        rows.append((outcome.id, *where, fake.magnitude, fake.peak_mjd, outcome.found, *verdict))
    return build_table(_FAKES, rows, **_about(efficiency))


def _about(efficiency: Efficiency) -> dict[str, Any]:
    return {
        "transient": efficiency.transient.describe(),
        "magnitudes": f"peak {efficiency.magnitude_name}",
        "area": efficiency.area,
        "area_unit": efficiency.area_unit,
        "window_days": efficiency.window_days,
    }
