"""`nn2.subtract`."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from nn2.api.settings import ConfigLike, settings_of
from nn2.characterise.frames import characterise
from nn2.config import Config
from nn2.detrend.apply import detrend
from nn2.detrend.cameras import load_cameras
from nn2.detrend.recognise import recognise
from nn2.engine.schedule.tasks import one_blas_thread
from nn2.errors import FitError, InputError, UsageError
from nn2.model.frame import CleanFrame, Epoch, Frame, Metadata
from nn2.model.grid import Box
from nn2.output.difference import Operand, Subtraction, as_subtraction
from nn2.read.images.arrays import frame_from_array
from nn2.read.images.demosaic import colour_plane
from nn2.read.images.pixels import read_frame
from nn2.read.inputs import find_frames
from nn2.register.observations import Observations
from nn2.register.survey import register_survey
from nn2.subtraction.single import subtract_pair
from nn2.warp.resample import warp


def subtract(a: Any, b: Any, config: ConfigLike = None, *, aligned: bool = False, **settings: Any) -> Subtraction:
    """Image A minus image B, on the pixels of A and in its counts.

    Parameters
    ----------
    a, b
        FITS files, arrays or `~astropy.nddata.NDData`.
    config, **settings
        As for `nn2.run`. Those that matter here are ``kernel_radius_px``, ``spatial_order`` and ``sky_box_px``.
    aligned
        The two share their pixels already, so B is neither matched nor resampled.

    Returns
    -------
    Subtraction
        The difference, its variance and its mask, each of the shape of A, and the kernel.
    """
    config = settings_of(config, settings)
    with one_blas_thread():
        first = characterise(_read(a, "image A", config), config.sky_box_px)
        second = characterise(_read(b, "image B", config), config.sky_box_px)
        names, box = (first.summary.name, second.summary.name), Box(0, 0, *first.pixels.shape[::-1])
        other, scale = (_as_is(second, box), 1.0) if aligned else _aligned(first, second, box)
        try:
            pair = subtract_pair((_as_is(first, box), other), config.kernel_radius_px, config.spatial_order)
        except FitError as error:
            raise InputError(" and ".join(names), f"cannot be subtracted: {error}.") from error
    operands = Operand(names[0], 1.0), Operand(names[1], scale)
    convolved, target = operands[1 - pair.target], operands[pair.target]
    return as_subtraction(
        pair.difference, pair.kernel, pair.basis, convolved, target, pair.target == 0, box, first.summary.meta.wcs
    )


def _read(image: Any, name: str, config: Config) -> Frame:
    if not isinstance(image, str | PathLike):
        return frame_from_array(image, name)
    files, errors = find_frames([Path(image)], config)
    if not files and errors:
        raise errors[0]
    if len(files) != 1:
        raise UsageError(f"{image}: holds {len(files)} images, and a subtraction takes one. Use nn2 run for a mosaic.")
    cameras = load_cameras(config.cameras)
    file = recognise(files[0], cameras, config.keywords.values())
    return colour_plane(detrend(read_frame(file), file, {}, cameras), "G")


def _as_is(frame: CleanFrame, box: Box) -> Epoch:
    summary = frame.summary
    if frame.pixels.shape != box.shape:
        raise InputError(summary.name, f"has the shape {frame.pixels.shape}, not {box.shape}, so it is not aligned.")
    return Epoch(frame.pixels, frame.variance, frame.mask, summary.fwhm_px, summary.gain)


def _aligned(first: CleanFrame, second: CleanFrame, box: Box) -> tuple[Epoch, float]:
    """The second frame on the pixels of the first, and the factor by which its counts were scaled."""
    # Two plain frames of one band, whatever their headers say: the user asked for this pair.
    summaries = [
        replace(frame.summary, name=key, meta=Metadata(wcs=frame.summary.meta.wcs))
        for frame, key in ((first, "A"), (second, "B"))
    ]
    survey = register_survey(Observations.of(summaries), reference="A")
    if "B" in survey.refused:
        raise InputError(second.summary.name, survey.refused["B"])
    placement = survey.fields[0].placements["B"]
    return warp(second, placement, box), placement.scale
