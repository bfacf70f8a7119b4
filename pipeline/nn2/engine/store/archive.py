"""A product's file: an .npz that `numpy.load` opens, laid out so that its large arrays can be mapped.

`numpy.savez` leaves arrays at any offset, and `numpy.load` cannot map the members of an archive.
"""

import io
import json
import math
import mmap
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nn2.engine.store.mapped import map_file

ALIGNMENT = 64
"""A cache line, and the widest vector load. The header of a .npy file is padded to the same."""

MAP_BYTES = 1 << 18
"""Smaller arrays are copied, which is as quick and holds no file open."""

DEFLATED_MASK_BYTES = 1 << 12, 1 << 19
"""Masks of these sizes shrink to a fiftieth. Larger ones stay as they are, since a long series must map them."""

DAMAGE = (OSError, EOFError, ValueError, KeyError, RuntimeError, struct.error, zipfile.BadZipFile, zlib.error)
"""What reading a missing, cut or garbled archive raises."""

_DESCRIPTION = "product.json"
_LOCAL_HEADER = struct.Struct("<26xHH")  # a zip member's header ends with the lengths of its name and extra field
_PADDING_FIELD = struct.Struct("<HH")
_PADDING_ID = 0xD935  # the extra field that zip tools know as alignment
_ZIP64_FIELD_BYTES = 20
_CHECK_BYTES = 1 << 21
_HOLE_BYTES, _PROBE_BYTES = 1 << 18, 1021


class _SparseWriter(io.BufferedWriter):
    """Leaves holes for long runs of zeros, as where an epoch has no data. They take no disk, and no time.

    It is for a new file, whose last bytes are not zeros.
    """

    def write(self, data: Any, /) -> int:
        values = np.frombuffer(data, np.uint8)
        if values.size < _HOLE_BYTES:
            return super().write(data)
        written = 0
        for first in range(0, values.size, _HOLE_BYTES):
            part = values[first : first + _HOLE_BYTES]
            if not part[::_PROBE_BYTES].max() and not part.max():
                super().write(values[written:first].data)
                self.seek(part.size, io.SEEK_CUR)
                written = first + part.size
        super().write(values[written:].data)
        return values.size


def write_archive(path: Path, description: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write the description as JSON, and each array as a member whose data start on a boundary."""
    with _SparseWriter(io.FileIO(path, "w")) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DESCRIPTION), json.dumps(description, allow_nan=False))
        for name, array in arrays.items():
            ordered = np.asarray(array, order="C")
            if _is_deflated(ordered):
                whole = io.BytesIO()
                np.lib.format.write_array(whole, ordered)
                archive.writestr(zipfile.ZipInfo(f"{name}.npy"), whole.getvalue(), zipfile.ZIP_DEFLATED, 1)
                continue
            with archive.open(_aligned_member(f"{name}.npy", file.tell()), "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(ordered))
                data = ordered.reshape(-1).view(np.uint8)
                for first in range(0, data.size, _CHECK_BYTES):  # the copy finds in the cache what the checksum read
                    member.write(data[first : first + _CHECK_BYTES].data)


def _is_deflated(array: np.ndarray) -> bool:
    return array.dtype == np.uint8 and array.ndim == 2 and DEFLATED_MASK_BYTES[0] <= array.size < DEFLATED_MASK_BYTES[1]


def _aligned_member(name: str, offset: int) -> zipfile.ZipInfo:
    start = offset + _LOCAL_HEADER.size + len(name.encode()) + _PADDING_FIELD.size + _ZIP64_FIELD_BYTES
    padding = -start % ALIGNMENT
    member = zipfile.ZipInfo(name)
    member.extra = _PADDING_FIELD.pack(_PADDING_ID, padding) + bytes(padding)
    return member


class Archive:
    """An open product file. Its arrays stay valid after the file is closed, or replaced."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._zip = zipfile.ZipFile(file)
        self._map: mmap.mmap | bytes | None = None
        for member in self._zip.infolist():
            is_stored = member.compress_type == zipfile.ZIP_STORED and member.compress_size == member.file_size
            is_mask = member.compress_type == zipfile.ZIP_DEFLATED and member.file_size < 2 * DEFLATED_MASK_BYTES[1]
            if not (is_stored or is_mask):
                raise zipfile.BadZipFile(f"{member.filename} is not stored as it is")
        self.description: dict[str, Any] = json.loads(self._zip.read(_DESCRIPTION))

    def verify(self) -> None:
        """Raise one of `DAMAGE` unless every array is there and has its checksum."""
        for name in self.description["arrays"]:
            member = self._zip.getinfo(f"{name}.npy")
            if self._checksum(member) != member.CRC:
                raise zipfile.BadZipFile(f"{member.filename} fails its checksum")

    def array(self, entry: dict[str, Any]) -> np.ndarray:
        """Read the array that an entry of the description names. It is read-only, whatever its size."""
        dtype, shape = np.dtype(entry["dtype"]), entry["shape"]
        count = math.prod(shape)
        size = count * dtype.itemsize
        member = self._zip.getinfo(f"{entry['array']}.npy")
        if member.compress_type == zipfile.ZIP_DEFLATED:
            return np.frombuffer(self._zip.read(member)[-size:], dtype, count).reshape(shape)
        start = self._end_of(member) - size
        if size < MAP_BYTES:
            self._file.seek(start)
            return np.frombuffer(self._file.read(size), dtype, count).reshape(shape)
        if self._map is None:
            self._map = map_file(self._file)
        return np.frombuffer(self._map, dtype, count, start).reshape(shape)

    def _checksum(self, member: zipfile.ZipInfo) -> int:
        """`zipfile` takes longer to open a small member than this takes to read it."""
        if member.compress_type == zipfile.ZIP_DEFLATED:
            return zlib.crc32(self._zip.read(member))
        self._file.seek(self._end_of(member) - member.file_size)
        checksum = 0
        for first in range(0, member.file_size, _CHECK_BYTES):
            checksum = zlib.crc32(self._file.read(min(_CHECK_BYTES, member.file_size - first)), checksum)
        return checksum

    def _end_of(self, member: zipfile.ZipInfo) -> int:
        self._file.seek(member.header_offset)
        lengths = _LOCAL_HEADER.unpack(self._file.read(_LOCAL_HEADER.size))
        return member.header_offset + _LOCAL_HEADER.size + sum(lengths) + member.file_size
