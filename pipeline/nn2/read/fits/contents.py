"""The frames that one file holds: an image, the chips of a mosaic, or the planes of a cube."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from nn2.errors import InputError
from nn2.model.frame import Metadata
from nn2.read import limits
from nn2.read.fits.cards import Cards
from nn2.read.fits.cubes import COLOUR_NAMES, Slice, cube_slices, is_cube, pixel_table, table_slices
from nn2.read.fits.hdus import Hdu, StoredImage, plane_of, scan
from nn2.read.fits.planes import Plane, has_frames, interpreted, own_planes, science_arrays
from nn2.read.fits.scaling import find_stretch, unknown_stretch_note
from nn2.read.fits.sidefiles import side_planes
from nn2.read.headers.colour import as_colour, with_bayer_pattern
from nn2.read.headers.header import Header
from nn2.read.headers.instruments import Instrument, identify
from nn2.read.headers.keywords import chip_label, read_metadata
from nn2.read.headers.times import SECONDS_PER_DAY
from nn2.read.headers.units import holds_rates
from nn2.read.headers.wcs import WCS_CARDS
from nn2.read.tables.manifest import Row, notes_left, override, row_for

_STORAGE_CARDS = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM")


@dataclass(frozen=True)
class FrameFile:
    """One image on disk, or one chip of a mosaic file: what its headers say, and where its pixels lie."""

    name: str
    """Short, and unique among the inputs."""
    path: str
    hdu: int
    shape: tuple[int, int]
    meta: Metadata
    header: str
    """The extension's cards over the primary's, repaired, for ``fits.Header.fromstring``."""
    files: tuple[str, ...]
    """Every file that its pixels, mask and variance come from."""
    image: StoredImage
    planes: tuple[Plane, ...] = ()
    unlit_columns: tuple[int, int] | None = None
    """The start and stop of an overscan that no card names, as the pixels of this chip show it."""


@dataclass(frozen=True)
class Found:
    """A frame, with what tells whether another is a copy of it."""

    file: FrameFile
    chip: str
    header_mjd: float | None
    listed: bool


@dataclass(frozen=True)
class Conventions:
    """What the settings say of how to read a file."""

    keywords: Mapping[str, str]
    instruments: Sequence[Instrument]
    mask_bits: int | None


def read_contents(
    path: Path, name: str, sides: Sequence[tuple[str, Path]], rows: Sequence[Row], conventions: Conventions
) -> list[Found]:
    """The frames of one file, from its headers. `sides` are its mask and weight files, and `rows` its manifest's."""
    hdus = scan(path, name)
    if table := pixel_table(hdus):
        return _cadences(hdus, table, name, rows, conventions)
    images = _images(hdus, name)
    beside = side_planes(sides, len(images), name)
    found = []
    for count, (image, own) in enumerate(zip(images, own_planes(hdus, images), strict=True)):
        cards, row = _merged(hdus, image), row_for(rows, image.hdu)
        listed = side_planes(list(row.planes.items()), len(images), name)[count] if row else []
        planes = [*listed, *own, *beside[count]]
        image_name = name if len(images) == 1 else f"{name}[{image.hdu}]"
        if not is_cube(image):
            found.append(_found(image_name, Slice("", image, cards), planes, row, conventions))
            continue
        header = Header(cards, conventions.keywords, identify(cards, conventions.instruments))
        for each in cube_slices(hdus, image, header, name):
            own_slices = [_sliced(plane, image, each.image.plane or 0) for plane in planes]
            found.append(_found(slice_name(image_name, each.label), each, own_slices, row, conventions))
    return _as_chips(found, name) if len(found) == len(images) and _is_mosaic(found) else found


def colours_of(file: FrameFile) -> list[FrameFile]:
    """A Bayer science frame as one frame for each colour; any other frame alone."""
    if file.meta.bayer is None or file.meta.kind != "science":
        return [file]
    colours = COLOUR_NAMES.items()
    return [
        replace(file, name=slice_name(file.name, label), meta=as_colour(file.meta, each)) for each, label in colours
    ]


def slice_name(name: str, label: str) -> str:
    """Green keeps the name of its file: it has the most light, and is the colour that gives a run its grid."""
    return name if label == "green" else f"{name}[{label}]"


def _cadences(hdus: Sequence[Hdu], table: Hdu, name: str, rows: Sequence[Row], conventions: Conventions) -> list[Found]:
    instrument = identify(table.cards.over(hdus[0].cards), conventions.instruments)
    slices, left_out = table_slices(hdus, table, instrument.bad_cadence_bits, name)
    found = []
    for each in slices:
        planes = [Plane("sigma", each.sigma)] if each.sigma else []
        sized = replace(each, cards=_with_size(each.cards, each.image))
        found.append(_found(slice_name(name, each.label), sized, planes, row_for(rows, each.image.hdu), conventions))
    if left_out:
        note = f"{left_out} of the file's cadences have no time or a bad QUALITY, and are left out."
        first = found[0].file
        found[0] = replace(found[0], file=replace(first, meta=replace(first.meta, notes=(*first.meta.notes, note))))
    return found


def _sliced(plane: Plane, cube: StoredImage, index: int) -> Plane:
    """A mask or variance has a plane for each of the cube's, or one for all."""
    return replace(plane, image=plane_of(plane.image, index)) if plane.image.shape == cube.shape else plane


def _found(name: str, frame: Slice, planes: Sequence[Plane], row: Row | None, conventions: Conventions) -> Found:
    cards, image = frame.cards, frame.image
    instrument = identify(cards, conventions.instruments)
    meta = _metadata(frame, conventions.keywords, None, instrument)
    header_mjd = meta.mjd
    if row is not None:
        meta = _metadata(frame, conventions.keywords, row.values.get("exptime"), instrument)
        if image.plane is not None and frame.colour is None and row.has_time:
            raise InputError(row.file, "is a series, and the manifest gives it one time. Leave that cell empty.")
        meta = override(meta, row, holds_rates(cards))
    meta = with_bayer_pattern(meta, cards) if frame.colour is None else as_colour(meta, frame.colour)
    if instrument.scaling is not None:
        image = replace(image, stretch=find_stretch(cards, instrument.scaling))
    elif image.stretch is None and (note := unknown_stretch_note(cards)):
        meta = replace(meta, notes=(*meta.notes, note))
    if image.stretch is not None:
        meta = replace(meta, origins=meta.origins | {"scaling": instrument.name if instrument.scaling else "BSOFTEN"})
    planes = [interpreted(plane, instrument.mask, conventions.mask_bits) for plane in planes]
    chip = chip_label(cards) + (frame.colour or "")
    return Found(_frame_file(name, image, cards, meta, planes), chip, header_mjd, row is not None)


def _metadata(frame: Slice, mapped: Mapping[str, str], exptime_s: float | None, instrument: Instrument) -> Metadata:
    meta = read_metadata(frame.cards, mapped, exptime_s, instrument)
    if frame.delay_s and meta.mjd is not None:
        origins = meta.origins | {"mjd": f"{meta.origins['mjd']} + {frame.delay_s:g} s"}
        meta = replace(meta, mjd=meta.mjd + frame.delay_s / SECONDS_PER_DAY, origins=origins)
    if frame.colour is not None and meta.zero_point is not None:
        note = "The header's one zero point cannot hold for three colours, and is not used. Calibrate with --catalog."
        notes = (*notes_left(meta.notes, ["zero_point"]), note)
        meta = replace(meta, zero_point=None, zero_point_error=None, notes=notes)
    return meta


def _is_mosaic(found: Sequence[Found]) -> bool:
    """Whether a file's images were exposed together, and not one after another."""
    times = [one.file.meta.mjd or 0.0 for one in found]
    together = (max(times) - min(times)) * SECONDS_PER_DAY <= (found[0].file.meta.exptime_s or 0.0) / 2
    return len(found) > 1 and together and len({one.file.meta.band for one in found}) == 1


def _as_chips(found: Sequence[Found], name: str) -> list[Found]:
    chips = []
    for number, one in enumerate(found):
        origins = one.file.meta.origins | {"chip": "order in the file", "exposure": "file"}
        meta = replace(one.file.meta, chip=number, exposure=name, origins=origins)
        chips.append(replace(one, file=replace(one.file, meta=meta), chip=f"{one.chip} {number}"))
    return chips


def _images(hdus: Sequence[Hdu], name: str) -> list[StoredImage]:
    pictures = science_arrays(hdus)
    if images := [image for image in pictures if has_frames(image)]:
        return images
    if not any(hdu.image for hdu in hdus):
        raise InputError(name, "holds no image, only headers or tables. Move it out of the inputs.")
    if not pictures:
        raise InputError(name, "holds only a mask, variance or other plane. Name it with its image in a manifest.")
    size = " x ".join(map(str, reversed(pictures[0].shape))) or "1"
    if len(pictures[0].shape) > 2:
        raise InputError(name, f"is a cube of {size} pixels. Save each plane as an image of its own.")
    raise InputError(
        name, f"has {size} pixels, and a frame needs {limits.MIN_SIDE_PX} a side. Move it out of the inputs."
    )


def _merged(hdus: Sequence[Hdu], image: StoredImage) -> Cards:
    """An image's cards over those of the primary header. A WCS is taken whole from one of them, never mixed."""
    own, primary = hdus[image.hdu].cards, hdus[0].cards
    if image.hdu > 0:
        has_wcs = all(key in own.values for key in ("CTYPE1", "CRVAL1", "CRPIX1"))
        own = own.over(primary.without(WCS_CARDS) if has_wcs or hdus[0].image else primary)
    return _with_size(own, image)


def _with_size(cards: Cards, image: StoredImage) -> Cards:
    sizes = {"SIMPLE": True, "BITPIX": image.bitpix, "NAXIS": 2, "NAXIS1": image.shape[-1], "NAXIS2": image.shape[-2]}
    rest = cards.without(_STORAGE_CARDS)
    return replace(rest, values=sizes | rest.values)


def _frame_file(name: str, image: StoredImage, cards: Cards, meta: Metadata, planes: Sequence[Plane]) -> FrameFile:
    origins, notes, kept = dict(meta.origins), list(meta.notes), []
    for plane in planes:
        place = f"HDU {plane.image.hdu}" if plane.image.path == image.path else Path(plane.image.path).name
        if plane.image.shape == image.shape:
            origins.setdefault("mask" if plane.role == "mask" else "variance", f"{place} ({plane.role})")
            kept.append(plane)
        else:
            notes.append(f"The {plane.role} in {place} has another size than the image, and is ignored.")
    files = tuple(dict.fromkeys([image.path, *(plane.image.path for plane in kept)]))
    meta = replace(meta, origins=origins, notes=tuple(notes))
    shape = image.shape[0], image.shape[1]
    return FrameFile(name, image.path, image.hdu, shape, meta, cards.to_text(), files, image, tuple(kept))
