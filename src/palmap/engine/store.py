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

_NAME = re.compile(r"(\d+)_(\d+)_(\d+)_(\d+)\.raw")
_ABANDONED_SECONDS = 3600
_EVERY = slice(None)


class BlockStore:
    """(layer, y, x) values, blank where nothing is written. Blocks may be of any size.

    Workers `write`. The process that directs them calls `mark_written` for what they wrote, because a
    shared file system may take a minute to list a new file.

    Args:
        durable: A block reaches the disk before it counts, so that it outlasts a power cut.
    """

    def __init__(
        self, folder: Path, layers: int, dtype: str = "uint8", durable: bool = False
    ) -> None:
        self.folder, self.layers, self.durable = folder.absolute(), layers, durable
        self.dtype = np.dtype(dtype)
        self.blank = np.nan if self.dtype.kind == "f" else MISSING
        found = []
        for path in folder.glob("*"):
            with suppress(OSError):
                status, match = path.stat(), _NAME.fullmatch(path.name)
                if match and status.st_size == self._bytes(
                    window := Window(*map(int, match.groups()))
                ):
                    found.append(window.flatten())
                elif path.name[0] == "." and time.time() - status.st_mtime > _ABANDONED_SECONDS:
                    path.unlink()
        self._blocks = np.array(sorted(found), dtype=np.int32).reshape(-1, 4)

    def mark_written(self, window: Window) -> None:
        self._blocks = np.vstack([self._blocks, np.array(window.flatten(), dtype=np.int32)])

    def is_incomplete(self, window: Window) -> bool:
        """Tell whether any pixel of a window is not yet written."""
        covered = np.zeros((window.height, window.width), dtype=bool)
        for _, part in self._meeting(window):
            covered[slices_within(window, part)] = True
        return not covered.all()

    def write(self, window: Window, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values, self.dtype).reshape(
            self.layers, window.height, window.width
        )
        with atomic_write(self._path(window)) as draft, draft.open("wb") as file:
            file.write(values.data)
            if self.durable:
                file.flush()
                os.fsync(file.fileno())

    def read(self, window: Window, layers: slice = _EVERY) -> np.ndarray:
        count, meeting = len(range(self.layers)[layers]), list(self._meeting(window))
        values = np.empty((count, window.height, window.width), self.dtype)
        if not (within_one := [part for _, part in meeting] == [window]):
            values[:] = self.blank
        for block, part in meeting:
            shape = self.layers, block.height, block.width
            stored = np.memmap(self._path(block), self.dtype, "r", shape=shape)
            source, target = (
                stored[layers, *slices_within(block, part)],
                values[:, *slices_within(window, part)],
            )
            # Blocks agree where they overlap, but one may have gaps.
            if self.dtype == np.uint8 and not within_one:
                np.minimum(source, target, out=target)
            else:
                target[:] = source
        return values

    def _meeting(self, window: Window) -> Iterator[tuple[Window, Window]]:
        left, top, width, height = self._blocks.T
        near = (left < window.col_off + window.width) & (left + width > window.col_off)
        near &= (top < window.row_off + window.height) & (top + height > window.row_off)
        for row in self._blocks[near].tolist():
            yield Window(*row), overlap(Window(*row), window)

    def _path(self, window: Window) -> Path:
        return self.folder / f"{'_'.join(map(str, window.flatten()))}.raw"

    def _bytes(self, window: Window) -> int:
        return int(self.layers * window.height * window.width * self.dtype.itemsize)


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write under, and give the file its own name on success."""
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
