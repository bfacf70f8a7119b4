"""Run other programs on a pair of epochs that nn2 has aligned."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from benchmarks.costs import run_commands, timed
from nn2.model.flags import UNUSABLE
from nn2.model.frame import Epoch
from nn2.model.grid import Box
from nn2.subtraction.series import Series

RADIUS, ORDER = 10, 2
"""HOTPANTS's defaults: a 21 × 21 kernel of spatial order 2."""


def write_for_peer(epoch: Epoch, box: Box, path: Path) -> list[Any]:
    """Write the image with a sky that has its noise, and a mask. Returns gain, upper limit and the mask's path."""
    gain, pixels = epoch.gain or 1.0, box.cut(epoch.pixels)
    sky = np.median(epoch.variance[::50, ::50]) * gain
    fits.writeto(path, pixels + np.float32(sky), overwrite=True)
    mask = path.with_suffix(".mask.fits")
    fits.writeto(mask, (box.cut(epoch.mask) & UNUSABLE > 0).astype(np.int16), overwrite=True)
    return [gain, 2 * (pixels.max() + sky), mask]


def hotpants(program: Path, sharp: Epoch, broad: Epoch, box: Box, scratch: Path) -> tuple[np.ndarray, float]:
    command: list[Any] = [program, "-c", "t", "-n", "i", "-r", RADIUS, "-ko", ORDER, "-v", 0]
    for letter, option, epoch in (("t", "-tmplim", sharp), ("i", "-inim", broad)):
        gain, upper, mask = write_for_peer(epoch, box, scratch / f"{letter}.fits")
        command += [option, scratch / f"{letter}.fits", f"-{letter}g", gain, f"-{letter}u", upper, f"-{letter}mi", mask]
    cost = run_commands([*command, "-outim", scratch / "difference.fits", "-oni", scratch / "noise.fits"])
    return fits.getdata(scratch / "difference.fits").astype(np.float32), cost.cpu_s


def sfft(series: Series, sharp: Epoch, broad: Epoch, box: Box, scratch: Path) -> tuple[np.ndarray, float]:
    """It is given the constant stars to fit on, as its own preparation would."""
    from sfft.CustomizedPacket import Customized_Packet

    keep = np.zeros(series.shape, bool)
    for x, y in series.stamps:
        keep[max(y - 20, 0) : y + 21, max(x - 20, 0) : x + 21] = True
    keep &= np.bitwise_or(sharp.mask, broad.mask) & UNUSABLE == 0
    paths = [str(scratch / f"sfft{n}.fits") for n in range(4)]
    for path, image in zip(paths, (sharp.pixels, broad.pixels, keep * sharp.pixels, keep * broad.pixels), strict=True):
        fits.writeto(path, box.cut(image).astype(float), overwrite=True)
    options = {"KerPolyOrder": ORDER, "BGPolyOrder": 0, "NUM_CPU_THREADS_4SUBTRACT": 1, "VERBOSE_LEVEL": 0}
    result, cpu_s = timed(lambda: Customized_Packet.CP(*paths, "REF", RADIUS, BACKEND_4SUBTRACT="Numpy", **options))
    return result[1].T, cpu_s
