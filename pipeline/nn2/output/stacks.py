"""A deep stack as a FITS file."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from nn2.model.flags import PixelFlag
from nn2.model.reduction import OUTPUT_ZERO_POINT, FluxScale, SeriesHandle
from nn2.output.frames import grid_header
from nn2.sky.stack import Stack

_MASK_BITS = PixelFlag.NO_DATA, PixelFlag.SATURATED, PixelFlag.BAD


def write_stack(path: Path, stack: Stack, handle: SeriesHandle, scale: FluxScale, wcs: str | None) -> None:
    """The image, and then the extensions VARIANCE, MASK, PSF and PSFMAP."""
    box, core = handle.patch.box, handle.patch.own_core
    header = grid_header(wcs, (box.x0, box.y0))
    primary = fits.PrimaryHDU(stack.image, header)
    primary.header.update(_cards(stack, handle, scale))
    primary.header["CORESEC"] = f"[{core.x0 + 1}:{core.x1},{core.y0 + 1}:{core.y1}]", "no other tile has these pixels"
    variance = fits.ImageHDU(stack.variance, header, name="VARIANCE")
    variance.header["COMMENT"] = "Right for sums over a star. Single pixels scatter less: they were resampled."
    mask = fits.ImageHDU(stack.mask, header, name="MASK")
    for flag in _MASK_BITS:
        mask.header[f"BIT{flag.bit_length() - 1}"] = flag.name
    psf, psf_map = fits.ImageHDU(stack.psfs[0], name="PSF"), fits.ImageHDU(stack.psfs[1:], name="PSFMAP")
    psf.header["PSFX"], psf.header["PSFY"] = (stack.psf_xy[0] + 1).round(1)
    for plane, (x, y) in enumerate((stack.psf_xy[1:] + 1).round(1), 1):
        psf_map.header[f"PSFX{plane}"], psf_map.header[f"PSFY{plane}"] = x, y
    fits.HDUList([primary, variance, mask, psf, psf_map]).writeto(path, overwrite=True)


def read_stack(path: Path) -> tuple[np.ndarray, float]:
    """Its image, and the typical variance of its sky."""
    with fits.open(path, memmap=False) as hdus:
        image, variance = hdus[0].data, hdus["VARIANCE"].data
    return image.astype(np.float32), float(np.median(variance[::4, ::4]))


def _cards(stack: Stack, handle: SeriesHandle, scale: FluxScale) -> dict[str, tuple[object, str]]:
    times = [epoch.mjd for epoch in handle.epochs if epoch.mjd is not None]
    cards: dict[str, tuple[object, str]] = {
        "FILTER": (ascii(handle.band)[1:-1], ""),
        "NCOMBINE": (len(handle.epochs), "epochs on this tile"),
        "FWHM": (round(stack.fwhm_px, 3), "[px]"),
    }
    if times:
        cards |= {"MJD-BEG": (min(times), "middle of the first epoch"), "MJD-END": (max(times), "and of the last")}
    if np.isfinite(stack.gain):
        cards["GAIN"] = stack.gain, "[e-] for a flux of 1, at the typical depth"
    if scale.calibrated:
        cards["MAGZERO"] = OUTPUT_ZERO_POINT, "magnitude of a flux of 1"
    return cards
