"""Windows on a grid: how it is cut into blocks, and where two windows meet."""

from itertools import pairwise
from math import isqrt
from typing import NamedTuple

from rasterio.windows import Window


class ChunkLayout(NamedTuple):
    """The rows and columns that a file decodes together, and the corner of one such chunk."""

    rows: int = 1
    cols: int = 1
    top: int = 0
    left: int = 0


_ANY = ChunkLayout()


def cut_into_blocks(
    shape: tuple[int, int], pixels: int, chunks: ChunkLayout = _ANY
) -> list[Window]:
    """Cover a grid, row by row, with blocks of even size and at most `pixels`.

    They hold whole chunks where those fit: strips for files of strips, and else squares.
    """
    height, width = shape
    across = width if chunks.cols >= width <= pixels and chunks.rows < width else isqrt(pixels)
    cols = _edges(width, across, chunks.cols, chunks.left)
    down = across if across < width else pixels // width
    rows = _edges(height, down, chunks.rows, chunks.top)
    return [Window.from_slices(r, c) for r in pairwise(rows) for c in pairwise(cols)]


def _edges(length: int, most: int, unit: int, corner: int) -> list[int]:
    if length <= most:
        return [0, length]
    unit = unit if unit <= most else 1
    start = -(-corner % unit)
    units = -((start - length) // unit)
    parts = -(-units // (most // unit))
    return [0, *(start + units * part // parts * unit for part in range(1, parts)), length]


def shift_window(window: Window, by: Window, sign: int = 1) -> Window:
    """Take a window within `by` to the grid that `by` lies on; with a `sign` of -1, back."""
    left, top = window.col_off + sign * by.col_off, window.row_off + sign * by.row_off
    return Window(left, top, window.width, window.height)


def pad_window(window: Window, margin: int) -> Window:
    left, top, width, height = window.flatten()
    return Window(left - margin, top - margin, width + 2 * margin, height + 2 * margin)


def overlap(one: Window, other: Window) -> Window | None:
    top, left = max(one.row_off, other.row_off), max(one.col_off, other.col_off)
    bottom = min(one.row_off + one.height, other.row_off + other.height)
    right = min(one.col_off + one.width, other.col_off + other.width)
    return Window(left, top, right - left, bottom - top) if bottom > top and right > left else None


def slices_within(whole: Window, part: Window) -> tuple[slice, slice]:
    """Return where a part lies in the array of a larger window."""
    return tuple(shift_window(part, whole, -1).toslices())
