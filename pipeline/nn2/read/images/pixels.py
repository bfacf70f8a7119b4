"""Read the pixels of a frame that `find_frames` found."""

from dataclasses import replace

import numpy as np

from nn2.model.frame import Frame, Metadata
from nn2.read.fits.hdus import read_stored, read_values
from nn2.read.fits.planes import Plane
from nn2.read.headers.gains import converter_step
from nn2.read.images.assemble import PlaneValues, assemble
from nn2.read.inputs import FrameFile


def read_frame(file: FrameFile) -> Frame:
    """Read the pixels of one frame.

    Parameters
    ----------
    file
        Where the image and its mask and variance lie, and what its header says.

    Returns
    -------
    Frame
        Pixels (y, x) in the file's unit, finite everywhere, with their mask and the file's variance if it has one.

    Raises
    ------
    InputError
        If the file has become unreadable, or holds no data.
    """
    pixels = read_values(file.image, file.name)
    meta = _with_gain_of_stored_counts(file.meta, pixels)
    return assemble(file.name, pixels, meta, [_read_plane(plane, file.name) for plane in file.planes])


def _with_gain_of_stored_counts(meta: Metadata, pixels: np.ndarray) -> Metadata:
    """A CMOS camera's EGAIN is for a step of its converter, which may be 4 or 16 counts in the file."""
    if meta.gain and meta.sky_offset and meta.origins.get("gain") == "EGAIN":
        return replace(meta, gain=meta.gain / converter_step(pixels))
    return meta


def _read_plane(plane: Plane, name: str) -> PlaneValues:
    image = plane.image
    if plane.role != "mask":
        return PlaneValues(plane.role, read_values(image, name))
    if image.bitpix > 0 and image.scale == 1 and abs(image.zero) <= 2**63:  # float32 would lose the low bits
        bits = read_stored(image, name).astype(np.int64) - np.int64(-image.zero if image.zero > 0 else 0)
    else:
        values = read_values(image, name)
        bits = np.where(np.abs(values) < 2**31, np.ceil(np.abs(values)), 1).astype(np.int64)
    return PlaneValues(plane.role, bits, plane.meaning)
