"""How a frame was taken, and what has been done to it since, as observatories and capture programs write it."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from nn2.detrend.cameras import Camera
from nn2.detrend.done_cards import steps_done
from nn2.detrend.geometry import ChipGeometry
from nn2.detrend.header import ChipHeader
from nn2.detrend.kinds import is_fringe_master, is_master
from nn2.detrend.layout import find_layout
from nn2.detrend.recipes import MasterKind
from nn2.detrend.recognise import purpose_of
from nn2.read.inputs import FrameFile

BLUE_BANDS = "U", "B", "V", "u", "g"
"""Silicon absorbs their light before it can interfere, so no chip has fringes in them."""

_TEMPERATURE = "CCD-TEMP", "CCD_TEMP", "CCDTEMP", "CCDATEMP", "DETTEMP", "DET-TEMP", "CAMTEMP", "TEMPERAT", "SET-TEMP"
_ELECTRONICS = {
    "gain setting": ("GAINRAW", "GAIN", "CCDGAIN", "ISOSPEED", "ISO"),
    "offset": ("OFFSET", "BLKLEVEL", "CAMOFFS"),
    "read-out mode": ("READOUTM", "READMODE", "CONFMODE"),
}
_KELVIN_ABOVE = 60.0
"""No detector is run this warm in Celsius."""


@dataclass(frozen=True)
class Setup:
    """What decides whether one frame can calibrate another. None means unknown, which matches anything."""

    file: FrameFile
    camera: Camera | None
    layout: ChipGeometry
    kind: MasterKind | Literal["science", "focus"]
    is_master: bool
    temperature_c: float | None
    done: dict[str, str]
    """Each of bias, dark and flat that has been applied, with the card that says so."""
    instrument: str | None = None
    binning: str | None = None
    electronics: tuple[tuple[str, float | str], ...] = ()
    """The name and value of each setting that changes the bias or the dark, as far as known."""
    era: int | None = None
    """The number of described changes that the chip had been through."""
    is_twilight: bool = False

    @property
    def mjd(self) -> float:
        return self.file.meta.mjd or 0.0

    @property
    def band(self) -> str:
        return self.file.meta.band

    @property
    def is_surely_raw(self) -> bool:
        """A description tells a raw frame. Of any other, the pixels must show that it needs each step."""
        return self.camera is not None and not self.layout.processed and not self.is_master

    @property
    def may_have_fringes(self) -> bool:
        unfringed = self.camera.unfringed_bands if self.camera else BLUE_BANDS
        return self.band not in unfringed and self.file.meta.bayer is None


def read_setup(file: FrameFile, camera: Camera | None) -> Setup:
    """From a recognised frame's header and name, and from its camera's description if it has one."""
    cards, meta = ChipHeader(file.header), file.meta
    layout = find_layout(file, cards, camera)
    kind: MasterKind | Literal["science", "focus"] = meta.kind
    if kind == "dark" and meta.exptime_s == 0:
        kind = "bias"
    elif kind == "flat" and is_fringe_master(file, cards):
        kind = "fringe"
    ready = kind != "science" and is_master(file, cards)
    temperature = cards.number(*_TEMPERATURE)
    if temperature is not None and temperature > _KELVIN_ABOVE:
        temperature -= 273.15
    setup = Setup(file, camera, layout, kind, ready, temperature, steps_done(cards))
    return _with_description(setup, cards, camera) if camera else _with_settings(setup, cards)


def _with_description(setup: Setup, cards: ChipHeader, camera: Camera) -> Setup:
    """A description names every change of a camera that matters, and the marks of a processed frame."""
    era = camera.era_of(setup.file.meta.chip, setup.file.meta.mjd)
    evidence = setup.layout.processed
    done = dict.fromkeys(("bias", "dark", "flat"), evidence) if evidence else {}
    is_twilight = purpose_of(cards, camera) == "twilight_flat"
    return replace(setup, era=era, done=setup.done if setup.is_master else done, is_twilight=is_twilight)


def _with_settings(setup: Setup, cards: ChipHeader) -> Setup:
    settings = ((name, cards.number(*keys), cards.text(*keys)) for name, keys in _ELECTRONICS.items())
    electronics = tuple((name, text if number is None else number) for name, number, text in settings if text)
    factors = re.findall(r"\d+", cards.text("XBINNING", "CCDXBIN", "CCDSUM", "BINNING", "BINX") or "")
    return replace(setup, instrument=cards.text("INSTRUME"), binning=next(iter(factors), None), electronics=electronics)
