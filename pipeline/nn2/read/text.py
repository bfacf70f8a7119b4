"""Decode the text files that people write, however their editor or spreadsheet saved them."""

import codecs
import logging
import re
from pathlib import Path

from nn2.errors import InputError

log = logging.getLogger(__name__)

# Room for about a million stars or pairs; a table in memory takes some twenty times its size on disk.
MAX_TEXT_BYTES = 64 * 2**20

# The UTF-32 marks come first because one of them begins with a UTF-16 mark.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed with gzip",
    b"SIMPLE  =": "a FITS file",
}
# No-break spaces come with text pasted from the web; zero-width marks and DOS's end-of-file sign carry nothing.
_INVISIBLE = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": None, "\u200b": None, "\x1a": None})


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending turned into a newline."""
    data = _read_bytes(path)
    for signature, kind in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise InputError(str(path), f"is {kind}, not text. Save it as plain text, such as CSV.")
    text = _decode(data, path).rstrip("\0")
    if "\0" in text:
        raise InputError(str(path), "is not a text file. Save it as plain text in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_INVISIBLE)


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(str(path), f"cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(str(path), f"is larger than {MAX_TEXT_BYTES >> 20} MB. Keep only the rows that are needed.")
    return data


def _decode(data: bytes, path: Path) -> str:
    encoding = _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(str(path), f"is damaged at byte {error.start}. Save it again in UTF-8.") from error
    if b"\0" not in data:
        log.warning("%s is not UTF-8 and is read as Windows-1252. If names look wrong, save it as UTF-8.", path)
    return data.decode("cp1252", errors="replace")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by a zero in most of the odd bytes, or of the even ones.
    start = data[:1000]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 > start[1 - offset :: 2].count(0):
            return encoding
    return None
