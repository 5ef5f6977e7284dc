"""A raster on disk that many workers write at once: a file a block, each whole or absent."""

import os
import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from palmap.core.blocks import overlap, slices_within
from palmap.core.maps import MISSING

# A block's file is named after its window: column, row, width and height.
_BLOCK_NAME = re.compile(r"(\d+)_(\d+)_(\d+)_(\d+)\.raw")
_ABANDONED_AFTER_SECONDS = 3600
_ALL_LAYERS = slice(None)


class BlockStore:
    """A (layer, y, x) array in a folder, which is blank where nothing is written.

    Blocks may be of any size, and any window can be read back. Workers `write`. The process that
    directs them calls `mark_written` for what they wrote, because a shared file system may take a
    minute to list a new file.

    Args:
        folder: Holds the blocks. Those of an earlier run are taken over.
        layers: The length of the first axis.
        dtype: Blank is NaN for floats, and else MISSING.
        durable: A block reaches the disk before it counts, so that it outlasts a power cut.
    """

    def __init__(
        self, folder: Path, layers: int, dtype: str = "uint8", durable: bool = False
    ) -> None:
        self.folder = folder.absolute()
        self.layers = layers
        self.dtype = np.dtype(dtype)
        self.durable = durable
        self.blank = np.nan if self.dtype.kind == "f" else MISSING
        # (block, 4): the column, row, width and height of each block that is written.
        self._blocks = np.array(sorted(self._blocks_on_disk()), dtype=np.int32).reshape(-1, 4)

    def mark_written(self, window: Window) -> None:
        """Record that a worker has written this block."""
        self._blocks = np.vstack([self._blocks, np.array(window.flatten(), dtype=np.int32)])

    def is_incomplete(self, window: Window) -> bool:
        """Tell whether any pixel of a window is not yet written."""
        covered = np.zeros((window.height, window.width), dtype=bool)
        for _, shared in self._overlapping_blocks(window):
            covered[slices_within(window, shared)] = True
        return not covered.all()

    def write(self, window: Window, values: np.ndarray) -> None:
        """Write one block, from any array that holds its (layer, y, x) values in that order."""
        shape = self.layers, window.height, window.width
        values = np.ascontiguousarray(values, self.dtype).reshape(shape)
        with atomic_write(self._path(window)) as draft, draft.open("wb") as file:
            file.write(values.data)
            if self.durable:
                file.flush()
                os.fsync(file.fileno())

    def read(self, window: Window, layers: slice = _ALL_LAYERS) -> np.ndarray:
        """Return the (layer, y, x) values of any window, also one that reaches off the grid."""
        layer_count = len(range(self.layers)[layers])
        values = np.empty((layer_count, window.height, window.width), self.dtype)
        overlapping = list(self._overlapping_blocks(window))
        within_one_block = [shared for _, shared in overlapping] == [window]
        if not within_one_block:
            values[:] = self.blank
        for block, shared in overlapping:
            shape = self.layers, block.height, block.width
            stored = np.memmap(self._path(block), self.dtype, "r", shape=shape)
            source = stored[layers, *slices_within(block, shared)]
            target = values[:, *slices_within(window, shared)]
            if self.dtype == np.uint8 and not within_one_block:
                # Blocks agree where they overlap, but one may have MISSING, the largest byte.
                np.minimum(source, target, out=target)
            else:
                target[:] = source
        return values

    def _blocks_on_disk(self) -> Iterator[tuple[int, ...]]:
        """Yield the blocks whose files are whole, and remove drafts that were abandoned."""
        for path in self.folder.glob("*"):
            with suppress(OSError):  # another job may remove it meanwhile
                status = path.stat()
                if match := _BLOCK_NAME.fullmatch(path.name):
                    col, row, width, height = map(int, match.groups())
                    if status.st_size == self.layers * height * width * self.dtype.itemsize:
                        yield col, row, width, height
                elif path.name[0] == "." and (
                    time.time() - status.st_mtime > _ABANDONED_AFTER_SECONDS
                ):
                    path.unlink()

    def _overlapping_blocks(self, window: Window) -> Iterator[tuple[Window, Window]]:
        """Yield each written block that overlaps a window, with the part that the two share."""
        left, top, width, height = self._blocks.T
        overlaps = (left < window.col_off + window.width) & (left + width > window.col_off)
        overlaps &= (top < window.row_off + window.height) & (top + height > window.row_off)
        for bounds in self._blocks[overlaps].tolist():
            block = Window(*bounds)
            yield block, overlap(block, window)

    def _path(self, window: Window) -> Path:
        return self.folder / f"{'_'.join(map(str, window.flatten()))}.raw"


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write under, and give the file its real name on success."""
    draft = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)
