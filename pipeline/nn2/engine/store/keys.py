"""Keys: hashes of what a product was made from, the same in every process and on every machine."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

KEY_LENGTH = 32
"""Hexadecimal digits kept of a SHA-256: 128 bits, so that no two keys ever meet by chance."""
_PLAIN, _SEQUENCES = (str, float, int), (tuple, list)


def make_key(*parts: object) -> str:
    """Hash strings, numbers, arrays, tuples, dicts and dataclasses by value.

    An object has the same key before and after it passes through the store.
    """
    digest = hashlib.sha256()

    def add(chunk: bytes) -> None:
        digest.update(b"%d:" % len(chunk))
        digest.update(chunk)

    _add_chunks(parts, add)
    return digest.hexdigest()[:KEY_LENGTH]


def file_digest(path: Path | str) -> str:
    """Hash the content of a file."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:KEY_LENGTH]


def _add_chunks(value: object, add: Callable[[bytes], None]) -> None:
    if isinstance(value, _PLAIN):
        add(_scalar(value))
    elif isinstance(value, _SEQUENCES):
        add(b"tuple %d" % len(value))
        for item in value:
            _add_chunks(item, add)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        little = value.astype(value.dtype.newbyteorder("<"), copy=False)
        add(f"array {little.dtype.str} {value.shape}".encode())
        add(little.tobytes())
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        add(f"class {type(value).__name__}".encode())
        _add_chunks({field.name: getattr(value, field.name) for field in dataclasses.fields(value)}, add)
    elif isinstance(value, Mapping):
        add(b"dict")
        _add_chunks(sorted(value.items(), key=lambda item: _scalar(item[0])), add)
    else:
        add(_scalar(value))


def _scalar(value: object) -> bytes:
    if isinstance(value, str | Path):
        return b"text " + str(value).encode(errors="surrogatepass")
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool):
        return repr(value).encode()
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return b"number %d" % int(value)
    if isinstance(value, float):
        return b"number " + value.hex().encode()
    if isinstance(value, bytes):
        return b"bytes " + value
    raise TypeError(f"a key cannot be made of a {type(value).__name__}")
