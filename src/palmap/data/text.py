"""Tells text from other files, and reads it however it was saved."""

import codecs
import gzip
import io
import logging
import re
import zlib
from pathlib import Path
from typing import Literal

from palmap.core.errors import InputError
from palmap.core.limits import MAX_TABLE_BYTES

log = logging.getLogger(__name__)

# What the error handler "surrogateescape" makes of bytes that are not UTF-8.
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def table_kind(path: Path) -> Literal["xlsx", "parquet", "text"]:
    """Return a table's format, by its first bytes and whatever its name."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{path} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV."
        )
    if start == b"PK\x03\x04":
        return "xlsx"
    return "parquet" if start == b"PAR1" else "text"


def read_text(path: Path) -> str:
    """Return the text of a file, which may be gzipped."""
    return decode_text(_read_bytes(path), path)


def decode_text(raw: bytes, path: object, padded: bool = False) -> str:
    """Return the text in UTF-8, UTF-16, UTF-32 or Windows-1252 bytes, with Unix line ends.

    Args:
        raw: A whole file.
        path: What messages call it.
        padded: Whether it may end in NUL bytes, as old MTL files do.
    """
    not_text = InputError(f"{path} is not a text file, or is damaged. Save it in UTF-8.")
    encoding = _unicode_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
        # Bytes that are not UTF-8 are read one by one, so a file that mixes both keeps its accents.
        text, legacy_bytes = _ESCAPED_BYTE.subn(_as_windows_1252, text)
    except UnicodeDecodeError:
        raise not_text from None
    if padded and text != "\0":
        text = text.rstrip("\0")
    if "\0" in text:
        raise not_text
    if legacy_bytes:
        log.warning("%s is not all UTF-8; the rest is read as Windows-1252. Check accents.", path)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end of file
    return io.StringIO(text, newline=None).read()


def _unicode_encoding(raw: bytes) -> str | None:
    """Return the encoding that a byte order mark shows, or the zeros of unmarked UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    if len(raw) > 3 and b"\0\0" in (raw[:4:2], raw[1:4:2]):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None


def _as_windows_1252(escaped_byte: re.Match[str]) -> str:
    return bytes([ord(escaped_byte[0]) & 0xFF]).decode("cp1252")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            zipped = file.peek(2)[:2] == b"\x1f\x8b"
            too_large = path.stat().st_size > MAX_TABLE_BYTES
            stream = gzip.GzipFile(fileobj=file) if zipped else file
            raw = b"" if too_large else stream.read(MAX_TABLE_BYTES + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if too_large or len(raw) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} holds more than {MAX_TABLE_BYTES >> 20} MiB of text, the limit for a table. "
            "Split it, or give the imagery itself."
        )
    return raw
