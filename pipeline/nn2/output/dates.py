"""Times as calendars give them."""

from datetime import datetime, timedelta

_MJD_ZERO = datetime(1858, 11, 17)
_MS_PER_DAY = 86_400_000


def utc_text(mjd: float, separator: str = " ", precision: str = "milliseconds") -> str:
    """Such as "2023-09-18 07:12:00.500". ``precision`` is the ``timespec`` of `datetime.isoformat`."""
    moment = _MJD_ZERO + timedelta(milliseconds=round(float(mjd) * _MS_PER_DAY))
    return moment.isoformat(separator, precision)
