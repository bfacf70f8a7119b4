"""Where the images of a FITS file lie, and their stored values.

The file is walked here and not by astropy, so that every size is checked against the limits and against the file
before it is believed. astropy unpacks tile-compressed images.
"""

import gzip
import io
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nn2.errors import InputError
from nn2.read import limits
from nn2.read.fits.cards import CARD_LENGTH, Cards, parse_cards
from nn2.read.fits.scaling import Stretch, find_stretch, linearised

_BLOCK = 2880
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# The FITS standard's limit for both. astropy loops over either count, however large.
_MAX_AXES_OR_COLUMNS = 999
_MAX_GZIP_RATIO = 1032  # the most that deflate can pack
_END_CARD = re.compile(rb"(?s)(?:.{80})*?END[ \0]{5}")
_TABLE_CARDS = re.compile(
    r"T(FIELDS|HEAP|(TYPE|FORM|UNIT)\d+)|Z(IMAGE|SIMPLE|TENSION|EXTEND|BLOCKED|BITPIX|NAXIS\d*|[PG]COUNT|TILE\d+"
    r"|CMPTYPE|NAME\d+|VAL\d+|QUANTIZ|DITHER0|HECKSUM|DATASUM|BLANK|SCALE|ZERO|MASKCMP)"
)
_AGAIN = "Copy or download it again."


@dataclass(frozen=True)
class StoredImage:
    """How one image is stored: all that is needed to read it without walking the file again."""

    path: str
    hdu: int
    shape: tuple[int, ...]
    """Without leading axes of length 1."""
    bitpix: int
    header_start: int
    data_start: int
    data_bytes: int
    tiled: bool
    """Tile-compressed, as by fpack."""
    scale: float
    zero: float
    blank: int | None
    stretch: Stretch | None = None
    plane: int | None = None
    """Its index, if it is a plane of a cube or a row of a table."""


@dataclass(frozen=True)
class Hdu:
    """A header, and its image if it has one."""

    cards: Cards
    image: StoredImage | None
    table: StoredImage | None = None
    """A binary table, as the bytes of its rows."""


def scan(path: Path, name: str) -> list[Hdu]:
    """Every header of a file. A file that is damaged or beyond the limits is an InputError under `name`."""
    hdus: list[Hdu] = []
    with _opened(path, name) as stream:
        room = path.stat().st_size * (_MAX_GZIP_RATIO if isinstance(stream, gzip.GzipFile) else 1)
        while (hdu := _next_hdu(stream, path, name, len(hdus), room)) is not None:
            hdus.append(hdu)
            if len(hdus) > limits.MAX_EXTENSIONS + 1:
                raise InputError(name, f"has more than {limits.MAX_EXTENSIONS} extensions, the limit. Split it.")
    return hdus


def starts_like_fits(path: Path) -> bool:
    """Whether a file, unpacked if need be, begins as FITS files do."""
    try:
        with _opened(path, path.name) as stream:
            return stream.read(6) == b"SIMPLE"
    except InputError:
        return False


def plane_of(cube: StoredImage, index: int) -> StoredImage:
    """One plane of a cube."""
    plane = replace(cube, shape=cube.shape[1:], plane=index)
    if cube.tiled:
        return plane
    size = abs(cube.bitpix) // 8 * math.prod(plane.shape)
    return replace(plane, data_start=cube.data_start + index * size, data_bytes=size)


def read_cells(first: StoredImage, count: int, stride: int, name: str) -> np.ndarray:
    """The first value of `first`, and those at every `stride` bytes after it."""
    dtype, cells = np.dtype(_DTYPES[first.bitpix]), []
    with _opened(Path(first.path), name) as stream:
        for row in range(count):
            stream.seek(first.data_start + row * stride)
            cells.append(stream.read(dtype.itemsize))
    if sum(map(len, cells)) < count * dtype.itemsize:
        raise InputError(name, f"is truncated. {_AGAIN}")
    return np.frombuffer(b"".join(cells), dtype)


def read_stored(image: StoredImage, name: str, rows: slice = slice(None)) -> np.ndarray:
    """Some rows of an image as they are stored: before BSCALE, BZERO and BLANK."""
    height, width = image.shape
    first, last, _ = rows.indices(height)
    with _opened(Path(image.path), name) as stream:
        if image.tiled:
            return _unpack_tiles(stream, image, name, rows)
        dtype = np.dtype(_DTYPES[image.bitpix])
        stream.seek(image.data_start + first * width * dtype.itemsize)
        stored = np.empty((last - first, width), dtype)
        if stream.readinto(stored.view(np.uint8).data.cast("B")) < stored.nbytes:
            raise InputError(name, f"is truncated. {_AGAIN}")
        return stored


def read_values(image: StoredImage, name: str, rows: slice = slice(None)) -> np.ndarray:
    """Some rows of an image as float32, scaled and linear, with NaN for BLANK."""
    stored = read_stored(image, name, rows)
    with np.errstate(all="ignore"):  # what float32 cannot hold becomes infinite, and is masked later
        if (image.scale, image.zero) == (1, 0):
            values = stored.astype(np.float32)
        else:
            # Unsigned 32-bit values are stored near -2^31, where float32 has steps of 128.
            exact: np.dtype = np.dtype("f4" if stored.itemsize <= 2 and image.scale == 1 else "f8")
            values = (stored.astype(exact) * image.scale + image.zero).astype(np.float32, copy=False)
        if image.bitpix == 64 and image.zero == 2**63 and image.scale == 1:  # even float64 is too coarse for these
            values = (stored.astype(np.int64).view(np.uint64) + np.uint64(2**63)).astype(np.float32)
    if image.blank is not None:
        values[stored == image.blank] = np.nan
    return linearised(values, image.stretch)


@contextmanager
def _opened(path: Path, name: str) -> Iterator[io.BufferedIOBase]:
    try:
        with path.open("rb") as file:
            if file.peek(2)[:2] == b"\x1f\x8b":
                with gzip.GzipFile(fileobj=file) as unpacked:
                    yield unpacked
            else:
                yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(name, f"is a truncated or damaged gzip file. {_AGAIN}") from error
    except OSError as error:
        raise InputError(name, f"cannot be read ({error.strerror}). Check the path and its permissions.") from error


def _next_hdu(stream: io.BufferedIOBase, path: Path, name: str, index: int, room: int) -> Hdu | None:
    header_start = stream.tell()
    text = _read_header(stream, name, index)
    if text is None:
        return None
    cards, data_start = parse_cards(text), stream.tell()
    size = _data_bytes(cards, name)
    truncated = f"is truncated: header {index} claims more data ({size:,} bytes) than it holds. {_AGAIN}"
    if size and data_start + size > room:
        raise InputError(name, truncated)
    tiled = cards.values.get("ZIMAGE") is True and index > 0
    kind, prefix = cards.text("XTENSION").upper(), "Z" if tiled else ""
    is_image = tiled or (kind in ("", "IMAGE") and size > 0 and "GROUPS" not in cards.values)
    # The limit on the shape comes first: to see whether a gzip file reaches its end, all of it must be unpacked.
    shape = _shape(cards, prefix, name) if is_image else ()
    if size and not _reaches(stream, data_start + size, name):
        raise InputError(name, truncated)
    stream.seek(data_start + size + -size % _BLOCK)
    if not is_image:
        axes = _axes(cards, "", name)
        if kind != "BINTABLE" or len(axes) != 2 or not size:
            return Hdu(cards, None)
        rows = StoredImage(str(path), index, (axes[1], axes[0]), 8, header_start, data_start, size, False, 1, 0, None)
        return Hdu(cards, None, rows)
    bitpix = _bitpix(cards, prefix, name)
    if tiled and _tiles_needed(cards, name) > _tiles_held(cards, name):
        raise InputError(name, f"is damaged: header {index} claims more pixels than its tiles hold. {_AGAIN}")
    image = StoredImage(
        str(path), index, shape, bitpix, header_start, data_start, size, tiled, *_scaling(cards, bitpix)
    )
    return Hdu(cards.without(_TABLE_CARDS) if tiled else cards, replace(image, stretch=find_stretch(cards)))


def _read_header(stream: io.BufferedIOBase, name: str, index: int) -> str | None:
    """The cards up to END; None after the last extension, where padding or junk may follow."""
    blocks = [stream.read(_BLOCK)]
    if index > 0 and not blocks[0].startswith(b"XTENSION"):
        return None
    if index == 0 and not blocks[0].startswith(b"SIMPLE"):
        raise InputError(name, f"is {'not a FITS file' if blocks[0] else 'empty'}. {_AGAIN}")
    while not (end := _END_CARD.match(blocks[-1])):
        if len(blocks[-1]) < _BLOCK:
            raise InputError(name, f"is truncated: header {index} has no END card. {_AGAIN}")
        if len(blocks) * _BLOCK >= limits.MAX_HEADER_CARDS * CARD_LENGTH:
            raise InputError(name, f"header {index} has no END in {limits.MAX_HEADER_CARDS} cards, the limit. {_AGAIN}")
        blocks.append(stream.read(_BLOCK))
    return b"".join([*blocks[:-1], blocks[-1][: end.end()]]).decode("latin-1")


def _reaches(stream: io.BufferedIOBase, end: int, name: str) -> bool:
    if end > limits.MAX_FILE_BYTES:
        raise InputError(name, f"holds more than {limits.MAX_FILE_BYTES >> 30} GB, the limit. Split it.")
    stream.seek(end - 1)
    return bool(stream.read(1))


def _count(cards: Cards, key: str, name: str, default: int | None = None) -> int:
    value = cards.number(key) if key in cards.values else default
    most = _MAX_AXES_OR_COLUMNS if key.endswith(("NAXIS", "TFIELDS")) else math.inf
    if value is None or not 0 <= value <= most or value != int(value):
        raise InputError(name, f"has a damaged header: {key} is {cards.text(key) or 'missing'}. {_AGAIN}")
    return int(value)


def _bitpix(cards: Cards, prefix: str, name: str) -> int:
    bitpix = cards.number(key := f"{prefix}BITPIX")
    if bitpix is None or bitpix not in _DTYPES:
        raise InputError(name, f"has a damaged header: {key} is {cards.text(key) or 'missing'}. {_AGAIN}")
    return int(bitpix)


def _axes(cards: Cards, prefix: str, name: str) -> list[int]:
    return [_count(cards, f"{prefix}NAXIS{n + 1}", name) for n in range(_count(cards, f"{prefix}NAXIS", name))]


def _data_bytes(cards: Cards, name: str) -> int:
    axes = _axes(cards, "", name)
    if not axes:
        return 0
    heap = _count(cards, "PCOUNT", name, default=0) if cards.text("XTENSION").upper() == "BINTABLE" else 0
    return min(abs(_bitpix(cards, "", name)) // 8 * math.prod(axes) + heap, 2**63)


def _shape(cards: Cards, prefix: str, name: str) -> tuple[int, ...]:
    axes = _axes(cards, prefix, name)
    if math.prod(axes[:2]) > limits.MAX_PIXELS:
        size = " x ".join(map(str, axes[:2]))
        raise InputError(name, f"has {size} pixels, and the limit is {limits.MAX_PIXELS:,}. Cut out a part.")
    return tuple(length for length in reversed(axes) if length != 1)


def _tiles_held(cards: Cards, name: str) -> int:
    return _count(cards, "NAXIS2", name) if _count(cards, "TFIELDS", name) and _count(cards, "NAXIS1", name) else 0


def _tiles_needed(cards: Cards, name: str) -> int:
    axes = _axes(cards, "Z", name)
    sides = (_count(cards, f"ZTILE{n + 1}", name, default=1 if n else length) for n, length in enumerate(axes))
    return math.prod(-(-length // max(side, 1)) for length, side in zip(axes, sides, strict=True))


def _scaling(cards: Cards, bitpix: int) -> tuple[float, float, int | None]:
    blanks = (cards.number(key) for key in ("BLANK", "ZBLANK") if bitpix > 0)
    blank = next((int(value) for value in blanks if value is not None), None)
    return cards.number("BSCALE") or 1.0, cards.number("BZERO") or 0.0, blank


def _unpack_tiles(stream: io.BufferedIOBase, image: StoredImage, name: str, rows: slice) -> np.ndarray:
    """Hand astropy this extension alone, with only the cards that it needs."""
    from astropy.io import fits

    stream.seek(image.header_start)
    cards = parse_cards(stream.read(image.data_start - image.header_start).decode("latin-1"))
    needed = re.compile(rf"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|{_TABLE_CARDS.pattern}")
    header = Cards({key: value for key, value in cards.values.items() if needed.fullmatch(key)}).to_text().encode()
    parts = (fits.PrimaryHDU().header.tostring().encode(), header, stream.read(image.data_bytes))
    single = b"".join(
        part + fill * (-len(part) % _BLOCK) for part, fill in zip(parts, (b" ", b" ", b"\0"), strict=True)
    )
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(single), do_not_scale_image_data=True) as f:
            index: list[slice | int] = [slice(None) if length > 1 else 0 for length in f[1].shape]
            if image.plane is not None:
                index[index.index(slice(None))] = image.plane
            index[index.index(slice(None))] = rows
            return np.asarray(f[1].section[tuple(index)]).reshape(-1, image.shape[1])
    except Exception as error:  # astropy raises a dozen kinds, some of them private, for damaged tiles
        raise InputError(name, f"has damaged compressed data ({error}). {_AGAIN}") from error
