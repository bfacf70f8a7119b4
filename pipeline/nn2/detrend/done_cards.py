"""The steps that a header says have been done to its frame."""

import re

from nn2.detrend.header import ChipHeader

# IRAF, ccdproc, BANZAI, Elixir and the space telescopes' pipelines.
_DONE_CARDS = {
    "bias": ("ZEROCOR", "SUBBIAS", "BIASCOR", "BIASCORR", "BIASSUB", "L1STATBI", "IMRED_BS"),
    "dark": ("DARKCOR", "SUBDARK", "DARKCORR", "DARKSUB", "L1STATDA", "IMRED_DK"),
    "flat": ("FLATCOR", "FLATCORR", "FLATFILE", "L1STATFL", "IMRED_FF"),
}
_NOT_DONE = re.compile(r"(?i)f(alse)?|0|no(ne)?|omit|perform|skipped|n/a")
# AstroImageJ, MaxIm DL, Siril and PixInsight write into the history.
_DONE_HISTORY = {
    "bias": r"bias (corrected|subtract)|subtract\w* (master )?bias|masterbias\.(filename|enabled: true)",
    "dark": r"dark (corrected|subtract)|subtract\w* (master )?dark|masterdark\.(filename|enabled: true)",
    "flat": r"flat (corrected|field)|flat-?fielded|masterflat\.(filename|enabled: true)",
}
_DONE_ALL = re.compile(r"instcal|resampled|stacked|reduced|calibrated")


def steps_done(cards: ChipHeader) -> dict[str, str]:
    """Each of bias, dark and flat that has been applied, with the card that says so."""
    done = {}
    for step, names in _DONE_CARDS.items():
        stated = [name for name in names if (text := cards.text(name)) and not _NOT_DONE.fullmatch(text)]
        if stated:
            done[step] = stated[0]
        elif step[0].upper() in (cards.text("CALSTAT") or ""):
            done[step] = "CALSTAT"
        elif re.search(_DONE_HISTORY[step], cards.history.lower()):
            done[step] = "HISTORY"
        elif _DONE_ALL.fullmatch((cards.text("PROCTYPE") or "").lower()):
            done[step] = "PROCTYPE"
    return done
