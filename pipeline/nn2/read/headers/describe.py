"""What was read from a frame's headers, in words."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

from nn2.model.frame import UNKNOWN_BAND
from nn2.read.fits.cards import parse_cards
from nn2.read.fits.contents import FrameFile, colours_of
from nn2.read.headers.colour import as_colour
from nn2.read.headers.wcs import pixel_area_sr

_MJD_ZERO = datetime(1858, 11, 17)
_IF_MISSING = {
    "mjd": "give it with --manifest",
    "band": "all such frames are taken as one band",
    "gain": "measured from the pixels, if they can tell",
    "saturation": "measured from the pixels, if they can tell",
    "zero_point": "give it with --manifest, or calibrate with --catalog",
    "wcs": "frames are matched by their stars",
}
_LABELS = {"mjd": "time", "exptime_s": "exptime", "zero_point": "zero point", "longitude_deg": "longitude"}
_LABELS |= {"camera_label": "camera"}


def describe_frame(file: FrameFile) -> str:
    """A few lines: each value with its origin, what is missing and what follows from that, and the notes."""
    meta = file.meta
    lines = [f"{file.name}: {meta.kind}, {file.shape[1]} x {file.shape[0]} px, HDU {file.hdu}"]
    if meta.instrument:
        lines.append(f"  {'instrument':11} {meta.instrument:40} from {meta.origins['instrument']}")
    for name, value in _values(file):
        advice = _IF_MISSING.get(name, "") if meta.kind == "science" else ""
        origin = advice if value is None else f"from {meta.origins[name]}" if name in meta.origins else ""
        lines.append(f"  {_LABELS.get(name, name):11} {value or 'missing':40} {origin}".rstrip())
    return "\n".join([*lines, *(f"  note: {note}" for note in meta.notes)])


def summarise(files: Sequence[FrameFile], refused: int) -> str:
    """One line that counts the frames of each band and kind."""
    metas = (each.meta for file in files for each in colours_of(file))
    counts = Counter(f"in band {meta.band}" if meta.kind == "science" else meta.kind for meta in metas)
    parts = ", ".join(f"{count} {label}" for label, count in counts.items())
    return f"Frames: {parts}. Left out: {refused}."


def _values(file: FrameFile) -> Iterator[tuple[str, str | None]]:
    meta = file.meta
    yield "mjd", None if meta.mjd is None else f"MJD {meta.mjd:.6f}{_date(meta.mjd)}"
    yield "exptime_s", None if meta.exptime_s is None else f"{meta.exptime_s:g} s"
    if meta.band != UNKNOWN_BAND or not meta.bayer:
        yield "band", None if meta.band == UNKNOWN_BAND else meta.band
    yield "gain", None if meta.gain is None else f"{meta.gain:.4g} e-/unit"
    yield "saturation", None if meta.saturation is None else f"{meta.saturation:g}"
    yield "zero_point", None if meta.zero_point is None else f"{meta.zero_point:.3f}"
    yield "wcs", None if meta.wcs is None else _pointing(meta.wcs)
    if file.image.stretch:
        yield "scaling", f"{file.image.stretch.function}, undone"
    if meta.pedestal:
        yield "pedestal", f"{meta.pedestal:g}, subtracted"
    if meta.bayer:
        yield "bayer", f"{meta.bayer}: bands {', '.join(as_colour(meta, colour).band for colour in 'RGB')}"
    for name in ("camera" if meta.camera else "camera_label", "chip", "exposure", "longitude_deg"):
        if (value := getattr(meta, name)) is not None:
            yield name, f"{value:g}" if isinstance(value, float) else str(value)
    yield from ((name, "yes") for name in ("mask", "variance") if name in meta.origins)


def _date(mjd: float) -> str:
    return f" = {_MJD_ZERO + timedelta(days=mjd):%Y-%m-%dT%H:%M:%S}" if mjd >= 0 else ""


def _pointing(wcs: str) -> str:
    cards = parse_cards(wcs)
    ra, dec = (cards.number(key) or 0.0 for key in ("CRVAL1", "CRVAL2"))
    return f'{ra:.4f} {dec:+.4f}, {math.degrees(math.sqrt(pixel_area_sr(wcs))) * 3600:.3f}"/px'
