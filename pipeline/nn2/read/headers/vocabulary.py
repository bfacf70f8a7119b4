"""The quantities that a header can give, the keywords that usually hold them, and their plausible ranges."""

import difflib
from collections.abc import Mapping

from nn2.errors import UsageError

# The names that `Config.keywords` and an instrument's description take, with their keywords in order of preference.
USUAL_KEYWORDS = {
    "time": "",
    "time_start": "",
    "time_mid": "",
    "time_end": "",
    "exptime": "EXPTIME EXPOSURE TEXPTIME XPOSURE ITIME INTTIME EXPOS EXP1TIME ONTIME TELAPSE",
    # Seconds from one plane of a cube to the next.
    "cadence": "CADENCE KCT CYCLETIM FRAMTIME",
    "band": "FILTER FILTNAM FILTNAME FILTERNAME BAND FILTBAND PASSBAND FPA.FILTER ESO_INS_FILT1_NAME ESO_INS_FILT_NAME "
    "FILTER1 FILTER2 FILTER01 FILTER02 FILTNAM1 FILTNAM2 FILT FILT1 FILT2 FILTERS WFFBAND INSFILTE FILTERID",
    "camera": "INSTRUME CAMERA FPA.INSTRUMENT TELESCOP",
    # CMOS cameras write their amplifier's setting as GAIN, and electrons per unit as EGAIN.
    "gain": "EGAIN GAINEFF GAIN CCDGAIN ATODGAIN EPERADU EPERDN EPADU CELL.GAIN CONADU ESO_DET_OUT1_CONAD GAINA GAIN1",
    "saturation": "SATURATE SATURATION SATLEVEL SATLEV SATUR SATURAT SATVAL CELL.SATURATION MAXLIN SATURATA",
    "pedestal": "PEDESTAL",
    # What one count, or one count per second, became when the pixels were put in a physical unit.
    "unit_per_count": "",
    "unit_per_count_rate": "FLUXCONV",
    "zero_point": "",
    "zero_point_per_second": "",
    "zero_point_flux": "",
    "kind": "IMAGETYP OBSTYPE DATA-TYP EXPTYPE IMGTYPE FRAMETYP IMTYPE FRAME ESO_DPR_TYPE",
}
_ALIASES = {"mjd": "time", "date": "time", "filter": "band", "saturate": "saturation", "zp": "zero_point"}
_ALIASES |= {"exptime_s": "exptime", "exposure": "exptime", "zeropoint": "zero_point"}

# Beyond these a value is a placeholder, such as 0 or -9999. Gains and zero points span units from rates to janskys.
RANGES = {
    "exptime": (0.0, 1e8),
    "cadence": (1e-6, 1e8),
    "gain": (1e-6, 1e9),
    "saturation": (1e-30, 1e30),
    "pedestal": (-65535.0, 65535.0),
    "unit_per_count": (1e-30, 1e30),
    "unit_per_count_rate": (1e-30, 1e30),
    "zero_point": (1e-3, 60.0),
    "zero_point_per_second": (1e-3, 60.0),
    "zero_point_flux": (1.0, 1e24),
}


def check_keywords(keywords: Mapping[str, str]) -> dict[str, str]:
    """`Config.keywords` under their proper names. An unknown name is an error that suggests the nearest."""
    checked = {_ALIASES.get(name.lower(), name.lower()): keyword for name, keyword in keywords.items()}
    for name in checked.keys() - USUAL_KEYWORDS.keys():
        near = difflib.get_close_matches(name, USUAL_KEYWORDS, n=1)
        advice = f"Did you mean keywords.{near[0]}?" if near else f"The names are {', '.join(USUAL_KEYWORDS)}."
        raise UsageError(f"keywords.{name} is not a setting. {advice}")
    return checked
