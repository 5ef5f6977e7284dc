"""The outline of a TIFF or JPEG 2000 file, read without GDAL.

GDAL opens a truncated file without complaint, and takes milliseconds over each coordinate system.
A year of one tile is hundreds of files, most of which have the same header.
"""

import struct
from collections.abc import Iterator
from typing import IO, Literal, NamedTuple

import numpy as np

from palmap.core.errors import InputError

_TYPE_SIZES = (0, 1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8)
_BLOCK_TAGS = ((273, 279), (324, 325))  # the offsets and sizes of strips, and of tiles
_GEO_TAGS = {33550, 33922, 34735}  # pixel size, tie point, coordinate system
_JP2_SIGNATURE = b"\0\0\0\x0cjP  \r\n\x87\n"
_TIFF_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_LARGEST_ENTRY, _MOST_DIRECTORIES = 2**26, 32


def checked_signature(file: IO[bytes], size: int, name: object) -> bytes | None:
    """Refuse a truncated file, and return bytes that are equal for files with equal headers.

    Returns None for another kind of file, and for one whose position may come from a side file.
    """
    start, end, signature = file.read(16), 0, None
    try:
        if start[:4] in _TIFF_SIGNATURES:
            end, signature = _tiff(file, size)
        elif start[:12] == _JP2_SIGNATURE:
            end, signature = _jp2(file, size)
    except (EOFError, struct.error):  # a read came up short
        end = size + 1
    if end > size:
        raise InputError(f"{name} is truncated: it ends early, at byte {size}. Copy it again.")
    return signature


class TiffDirectory(NamedTuple):
    """The tags of one image of a TIFF file: the size of each one's numbers, and their bytes."""

    order: Literal["<", ">"]
    tags: dict[int, tuple[int, bytes]]

    def numbers(self, tag: int) -> np.ndarray:
        unit, content = self.tags[tag]
        return np.frombuffer(content, f"{self.order}u{unit or 1}")

    def number(self, tag: int) -> int:
        """Return a tag's first number, or 0 if it is absent."""
        return int(self.numbers(tag)[0]) if tag in self.tags else 0


def tiff_directories(file: IO[bytes], size: int) -> Iterator[TiffDirectory]:
    """Yield the full image, then its overviews and masks.

    Raises:
        EOFError, struct.error: The file ends early.
        ValueError: It is no TIFF, or too large in some part to be read here.
    """
    file.seek(0)
    if (start := file.read(16))[:4] not in _TIFF_SIGNATURES:
        raise ValueError("not a TIFF file")
    order: Literal["<", ">"] = "<" if start[0] == ord("I") else ">"
    word, counter, at = ("Q", "Q", 8) if b"+" in start[:4] else ("I", "H", 4)
    width, pointer = struct.calcsize(word), struct.Struct(order + word)
    entry, (following,) = struct.Struct(f"{order}HH{word}{width}s"), pointer.unpack_from(start, at)
    for _ in range(_MOST_DIRECTORIES):
        file.seek(min(following, size))
        (count,) = struct.unpack(order + counter, file.read(struct.calcsize(order + counter)))
        directory, link = file.read(entry.size * min(count, 2**12)), file.read(width)
        tags, places = {}, []
        for tag, kind, number, inline in entry.iter_unpack(directory):
            unit = _TYPE_SIZES[kind] if kind < len(_TYPE_SIZES) else 0
            tags[tag] = unit, inline[: unit * number]
            if unit * number > width:
                places.append((pointer.unpack(inline)[0], unit * number, tag))
        for offset, length, tag in sorted(places):  # in order, which a zipped file needs
            if offset + length > size:
                raise EOFError
            if length > _LARGEST_ENTRY:
                raise ValueError("a tag is too large")
            file.seek(offset)
            tags[tag] = tags[tag][0], file.read(length)
        yield TiffDirectory(order, tags)
        if not (following := pointer.unpack(link)[0]):
            return
    raise ValueError("too many images")


def _tiff(file: IO[bytes], size: int) -> tuple[int, bytes | None]:
    try:
        image = next(tiff_directories(file, size))
    except ValueError:
        return 0, None
    end, tags = 0, dict(image.tags)
    for pair in _BLOCK_TAGS:
        if all(tag in tags and tags.pop(tag)[0] for tag in pair):
            offsets, sizes = (image.numbers(tag).astype(np.uint64) for tag in pair)
            end = int((offsets + sizes).max(initial=0)) if len(offsets) == len(sizes) else 0
    placed = tags.keys() >= _GEO_TAGS
    return end, repr((image.order, sorted(tags.items()))).encode() if placed else None


def _jp2(file: IO[bytes], size: int) -> tuple[int, bytes | None]:
    at, boxes = len(_JP2_SIGNATURE), []
    while True:
        file.seek(min(at, size))
        head = file.read(16)
        length, kind = struct.unpack_from(">I4s", head)
        length = struct.unpack_from(">Q", head, 8)[0] if length == 1 else length
        if kind == b"jp2c":  # the pixels
            break
        if not 8 <= length <= _LARGEST_ENTRY:
            return 0, None
        file.seek(at)
        boxes.append(file.read(length))
        at += length
    if length == 0:  # they run to the end of the file, and close with a mark
        file.seek(size - 2)
        length = size - at + (file.read(2) != b"\xff\xd9")
    placed = any(box[4:8] in (b"uuid", b"asoc") for box in boxes)
    return at + length, b"".join(boxes) if placed else None
