"""One subtraction as a user gets it: in Python, and as a FITS file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from nn2.model.flags import PixelFlag
from nn2.model.grid import Box
from nn2.output.frames import grid_header
from nn2.subtraction.basis import Basis
from nn2.subtraction.difference import Difference
from nn2.subtraction.kernel import Kernel


@dataclass(frozen=True)
class Subtraction:
    """Image A minus image B, in the counts of A, with the PSF of the poorer of the two.

    Attributes
    ----------
    difference, variance, mask : ndarray, shape (y, x)
        In counts, counts², and bits.
    kernel : ndarray, shape (2 radius + 1, 2 radius + 1)
        What the sharper image was convolved with.
    names
        Of A and B.
    stamps, spatial_order, chi2
        How many stamps the kernel was fitted on, the order of its variation over the field, and their median
        residual variance over the noise.
    """

    difference: np.ndarray
    variance: np.ndarray
    """Of sky and photon noise, before any resampling smoothed it."""
    mask: np.ndarray
    """Bits of `nn2.model.flags.PixelFlag`."""
    kernel: np.ndarray
    """At the centre of the field. Its sum is the ratio of the other image's counts to the convolved one's."""
    names: tuple[str, str]
    convolved: str
    """Either "A" or "B"."""
    stamps: int
    spatial_order: int
    preconvolution_px: float
    """Sigma of the Gaussian that smooths the other image; zero if it needed none."""
    chi2: float
    origin: tuple[int, int]
    """(x, y) on the reference grid of the first pixel."""
    wcs: str | None
    """Of the reference grid, as FITS cards."""

    def write(self, path: str | Path, overwrite: bool = False) -> None:
        """As FITS: the difference, then extensions VARIANCE, MASK and KERNEL."""
        header = grid_header(self.wcs, self.origin)
        primary, mask = fits.PrimaryHDU(self.difference, header), fits.ImageHDU(self.mask, header, name="MASK")
        primary.header["TARGET"], primary.header["TEMPLATE"] = (ascii(name)[1:-1] for name in self.names)
        primary.header["CONVOL00"] = "IMAGE" if self.convolved == "A" else "TEMPLATE", "which was convolved"
        primary.header["KSUM00"] = float(self.kernel.sum()), "kernel sum at the centre"
        primary.header["PHOTNORM"] = "i", "in the counts of TARGET"
        primary.header["NSTAMPS"] = self.stamps, "stamps in the kernel fit"
        primary.header["KERORDER"] = self.spatial_order, "spatial order of the kernel"
        primary.header["PRECONV"] = self.preconvolution_px, "[px] sigma that smooths the other image"
        primary.header["CHI2"] = self.chi2, "residual variance over noise, on the stamps"
        for flag in PixelFlag:
            mask.header[f"BIT{flag.bit_length() - 1}"] = flag.name
        variance, kernel = (
            fits.ImageHDU(self.variance, header, name="VARIANCE"),
            fits.ImageHDU(self.kernel, name="KERNEL"),
        )
        fits.HDUList([primary, variance, mask, kernel]).writeto(path, overwrite=overwrite)


@dataclass(frozen=True)
class Operand:
    """One of the two images, and the factor by which its counts were scaled on their way to the grid."""

    name: str
    scale: float


def as_subtraction(
    result: Difference,
    kernel: Kernel,
    basis: Basis,
    convolved: Operand,
    target: Operand,
    target_first: bool,
    box: Box,
    wcs: str | None,
) -> Subtraction:
    """Turn target − convolved into A − B, reusing the arrays of ``result``."""
    height, width = box.shape
    factor = 1 / target.scale if target_first else -1 / (kernel.total(basis) * convolved.scale)
    if factor != 1:
        np.multiply(result.pixels, np.float32(factor), out=result.pixels)
        np.multiply(result.variance, np.float32(factor**2), out=result.variance)
    return Subtraction(
        difference=result.pixels,
        variance=result.variance,
        mask=result.mask,
        kernel=kernel.image(basis, (width - 1) / 2, (height - 1) / 2, box.shape) * convolved.scale / target.scale,
        names=(target.name, convolved.name) if target_first else (convolved.name, target.name),
        convolved="B" if target_first else "A",
        stamps=kernel.stamps,
        spatial_order=kernel.order,
        preconvolution_px=float(np.sqrt(kernel.smoothing)),
        chi2=kernel.chi2,
        origin=(box.x0, box.y0),
        wcs=wcs,
    )
