"""Decodes an image that is stored as one zlib stream, some rows at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from isal import isal_zlib
from rasterio.windows import Window

_PIECE = 2**15  # compressed bytes that are read at a time
_AT_ONCE = 2**19  # decoded bytes, which stay in the cache until they are put in place
STREAM_BYTES = _PIECE + 2**17  # what one stream holds between two windows, with the inflater


class ZlibImageStream:
    """Remembers how far it has come, so that windows from top to bottom decode the image once.

    Args:
        parts: The offset and length in the file of each part of the stream.
        stored: The type of a number, with its byte order.
    """

    def __init__(
        self, path: str, parts: Sequence[tuple[int, int]], shape: tuple[int, int], stored: np.dtype
    ) -> None:
        self._path, self._parts, self._shape, self._stored = Path(path), parts, shape, stored
        self._rewind()

    def read(self, window: Window) -> np.ndarray:
        """Raise ValueError if the stream is damaged. Its checksum is known only at the last row."""
        (top, bottom), (left, right) = window.toranges()
        height, width = self._shape
        if top < self._row:
            self._rewind()
        image = np.empty((bottom - top, right - left), self._stored.newbyteorder("="))
        row_bytes = width * self._stored.itemsize
        with self._path.open("rb", buffering=0) as file:

            def inflated(size: int) -> Iterator[bytes]:
                while size and not self._inflater.eof:
                    given = self._inflater.unconsumed_tail
                    if not given and (piece := next(self._pieces, None)):
                        file.seek(piece[0])
                        given = file.read(piece[1])
                    try:
                        part = self._inflater.decompress(given, size)
                    except isal_zlib.error as error:  # type: ignore[misc]  # its stub has no class
                        raise ValueError(error) from None
                    if not (given or part or self._inflater.eof):
                        raise ValueError("a layer ends early")
                    size -= len(part)
                    yield part

            while self._row < bottom:
                stop = top if self._row < top else bottom
                count = min(stop - self._row, max(1, _AT_ONCE // row_bytes))
                content = b"".join(inflated(count * row_bytes))
                if len(content) < count * row_bytes:
                    raise ValueError("a layer ends early")
                if (at := self._row - top) >= 0:
                    rows = np.frombuffer(content, self._stored).reshape(count, width)
                    image[at : at + count] = rows[:, left:right]
                self._row += count
            if bottom == height and any(inflated(1)):
                raise ValueError("a layer is longer than its grid")
        return image

    def _rewind(self) -> None:
        self._row, self._inflater = 0, isal_zlib.decompressobj()
        self._pieces = (
            (start + at, min(_PIECE, length - at))
            for start, length in self._parts
            for at in range(0, length, _PIECE)
        )
