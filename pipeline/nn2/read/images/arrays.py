"""Frames from images that are already in memory."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nn2.errors import InputError
from nn2.model.frame import Frame, Metadata
from nn2.read import limits
from nn2.read.fits.cards import Cards, Value, parse_cards
from nn2.read.headers.instruments import identify, load_instruments
from nn2.read.headers.keywords import read_metadata
from nn2.read.headers.wcs import WCS_CARDS
from nn2.read.images.assemble import PlaneValues, assemble
from nn2.read.images.masks import MaskMeaning

if TYPE_CHECKING:
    from astropy.nddata import NDData

_UNCERTAINTY_ROLES = {"std": "sigma", "var": "variance", "ivar": "inverse_variance"}


def frame_from_array(image: "np.ndarray | NDData", name: str) -> Frame:
    """A frame from an array, a masked array, or an NDData with its mask, uncertainty, WCS and header. It is copied."""
    is_nddata = hasattr(image, "uncertainty")
    pixels = _floats(image.data if is_nddata else image, name)
    planes = []
    if (mask := getattr(image, "mask", None)) is not None and np.ndim(mask) > 0:
        # True means bad by definition here, however many pixels it covers.
        bad = (_like(mask, pixels, name) != 0).astype(np.int64)
        planes.append(PlaneValues("mask", bad, MaskMeaning({"BAD": (1,)})))
    uncertainty = getattr(image, "uncertainty", None)
    if uncertainty is not None and uncertainty.uncertainty_type in _UNCERTAINTY_ROLES:
        planes.append(
            PlaneValues(_UNCERTAINTY_ROLES[uncertainty.uncertainty_type], _like(uncertainty.array, pixels, name))
        )
    return assemble(name, pixels, _metadata(image) if is_nddata else Metadata(), planes)


def _floats(data: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(data).squeeze()
    except ValueError as error:
        raise InputError(name, "is not a rectangular array. Give a 2-D array of numbers.") from error
    if array.dtype.kind not in "biuf" or array.ndim != 2:
        raise InputError(name, f"has shape {array.shape} and type {array.dtype}. Give a 2-D array of real numbers.")
    if min(array.shape) < limits.MIN_SIDE_PX or array.size > limits.MAX_PIXELS:
        bounds = f"sides of at least {limits.MIN_SIDE_PX} and at most {limits.MAX_PIXELS:,} pixels"
        raise InputError(name, f"has shape {array.shape}. Give an image with {bounds}.")
    with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is masked
        return np.array(array, np.float32, order="C")


def _like(plane: Any, pixels: np.ndarray, name: str) -> np.ndarray:
    if np.ndim(plane) == 0:
        return np.full(pixels.shape, plane, np.float32)
    if np.squeeze(plane).shape != pixels.shape:
        raise InputError(name, f"has shape {pixels.shape}, but a mask or uncertainty of {np.shape(plane)}. Match them.")
    return _floats(plane, name)


def _metadata(image: Any) -> Metadata:
    with warnings.catch_warnings(action="ignore"):
        cards = parse_cards(image.meta.tostring()) if hasattr(image.meta, "tostring") else _from_mapping(image.meta)
        if getattr(image.wcs, "has_celestial", False):
            # Its other cards include times that astropy made up from a date.
            own = parse_cards(image.wcs.celestial.to_header(relax=True).tostring())
            kept = {k: v for k, v in own.values.items() if not k.startswith(("MJD", "DATE", "TIME", "JD"))}
            cards = replace(own, values=kept).over(cards.without(WCS_CARDS))
    if image.unit is not None:
        cards = Cards({"BUNIT": str(image.unit)}).over(cards)
    return read_metadata(cards, {}, instrument=identify(cards, load_instruments()))


def _from_mapping(meta: Mapping[Any, Any]) -> Cards:
    values: dict[str, Value] = {str(key).upper(): str(value) for key, value in meta.items() if value is not None}
    return Cards(values)
