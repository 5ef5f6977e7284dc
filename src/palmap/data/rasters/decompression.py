"""Decodes an image that is stored as one zlib stream, as HDF4 layers are, some rows at a time.

Reading through the HDF4 library instead makes `predict` take 1.5 times as long. See "Fast paths"
in docs/benchmarks.md.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from isal import isal_zlib
from rasterio.windows import Window

_READ_BYTES = 2**15  # compressed, that are read at a time
_DECODE_BYTES = 2**19  # decoded at a time, which stay in the cache until they are put in place
_DECOMPRESSOR_BYTES = 2**17
STREAM_BYTES = _READ_BYTES + _DECOMPRESSOR_BYTES  # what one stream holds between two windows


class ZlibImageStream:
    """A compressed image that keeps its position: windows from top to bottom decode it once.

    Args:
        path: The file, which is open only during a read.
        segments: The offset and length in bytes of each part of the stream in the file.
        shape: The image's rows and columns.
        dtype: The type of a stored number, with its byte order.
    """

    def __init__(
        self,
        path: str,
        segments: Sequence[tuple[int, int]],
        shape: tuple[int, int],
        dtype: np.dtype,
    ) -> None:
        self._path = Path(path)
        self._segments = segments
        self._shape = shape
        self._dtype = dtype
        self._rewind()

    def read(self, window: Window) -> np.ndarray:
        """Return a (y, x) window in the machine's byte order.

        Raises:
            ValueError: The stream is damaged. Its checksum is known only at the last row.
        """
        (top, bottom), (left_col, right_col) = window.toranges()
        height, width = self._shape
        if top < self._next_row:
            self._rewind()
        image = np.empty((bottom - top, right_col - left_col), self._dtype.newbyteorder("="))
        row_bytes = width * self._dtype.itemsize
        max_rows = max(1, _DECODE_BYTES // row_bytes)
        with self._path.open("rb", buffering=0) as file:
            while self._next_row < bottom:
                is_above_window = self._next_row < top
                stop_row = top if is_above_window else bottom
                row_count = min(stop_row - self._next_row, max_rows)
                content = b"".join(self._decompress(file, row_count * row_bytes))
                if len(content) < row_count * row_bytes:
                    raise ValueError("a layer ends early")
                if not is_above_window:
                    rows = np.frombuffer(content, self._dtype).reshape(row_count, width)
                    first_row = self._next_row - top
                    image[first_row : first_row + row_count] = rows[:, left_col:right_col]
                self._next_row += row_count
            if bottom == height and any(self._decompress(file, 1)):
                raise ValueError("a layer is longer than its grid")
        return image

    def _decompress(self, file: IO[bytes], size_bytes: int) -> Iterator[bytes]:
        """Yield the next `size_bytes` of the image in pieces, or fewer at the stream's end."""
        while size_bytes and not self._decompressor.eof:
            compressed = self._decompressor.unconsumed_tail or self._read_compressed(file)
            try:
                decoded = self._decompressor.decompress(compressed, size_bytes)
            except isal_zlib.error as error:  # type: ignore[misc]  # its stub has no class
                raise ValueError(error) from None
            if not (compressed or decoded or self._decompressor.eof):
                raise ValueError("a layer ends early")
            size_bytes -= len(decoded)
            yield decoded

    def _read_compressed(self, file: IO[bytes]) -> bytes:
        """Return the stream's next bytes in the file, or none after its last segment."""
        next_read = next(self._pending_reads, None)
        if next_read is None:
            return b""
        offset, length = next_read
        file.seek(offset)
        return file.read(length)

    def _rewind(self) -> None:
        self._next_row = 0
        self._decompressor = isal_zlib.decompressobj()
        self._pending_reads = (
            (offset + start, min(_READ_BYTES, length - start))
            for offset, length in self._segments
            for start in range(0, length, _READ_BYTES)
        )
