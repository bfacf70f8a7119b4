"""FITS headers of the grid; and an image given in memory, as a file that reads back the same."""

from pathlib import Path

from astropy.io import fits

from nn2.model.frame import UNKNOWN_BAND, Frame


def wcs_header(cards: str | None) -> fits.Header:
    return fits.Header.fromstring(cards, "\n" if "\n" in cards else "") if cards else fits.Header()


def grid_header(cards: str | None, origin: tuple[int, int]) -> fits.Header:
    """For an image whose first pixel lies at ``origin`` on a grid. DS9 shows the grid's pixels as physical ones."""
    header = wcs_header(cards)
    for axis, offset in enumerate(origin, 1):
        if f"CRPIX{axis}" in header:
            header[f"CRPIX{axis}"] -= offset
        header[f"LTV{axis}"] = -offset
    return header


def write_frame(frame: Frame, path: Path) -> None:
    meta, header = frame.meta, wcs_header(frame.meta.wcs)
    values = {
        "MJD-AVG": meta.mjd,
        "EXPTIME": meta.exptime_s,
        "FILTER": None if meta.band == UNKNOWN_BAND else ascii(meta.band)[1:-1],
        "GAIN": meta.gain,
        "SATURATE": meta.saturation,
        "FLUXMAG0": None if meta.zero_point is None else 10 ** (0.4 * meta.zero_point),
    }
    header.update({keyword: value for keyword, value in values.items() if value is not None})
    hdus = fits.HDUList([fits.PrimaryHDU(frame.pixels, header)])
    if frame.mask.any():
        hdus.append(fits.ImageHDU(frame.mask, name="MASK"))
    if frame.variance is not None:
        hdus.append(fits.ImageHDU(frame.variance, name="VARIANCE"))
    hdus.writeto(path, overwrite=True)
