"""Plans the blocks in which imagery is read, and the order in which workers take them."""

import math
from collections.abc import Sequence

from rasterio.windows import Window

from palmap.data.imagery.years import DatesReader, YearReader
from palmap.engine.runner import Runner

LARGEST_EDGE = 1024  # every block opens each file again, so large ones are faster


def plan_year_blocks(
    runner: Runner, reader: YearReader, fixed_bytes: int, pixel_bytes: int, halo: int = 0
) -> list[Window]:
    """Cut one year of a tile into blocks that a worker can both read and work on.

    Args:
        runner: Sets the memory of each worker.
        reader: Reads the year. What reading takes is added to the two amounts below.
        fixed_bytes: What the work takes, whatever the size of the block.
        pixel_bytes: What it takes for each pixel of the block.
        halo: The pixels that are read on each side of a block.
    """
    reading_fixed_bytes, reading_pixel_bytes = reader.memory_needs()
    if runner.pinned:
        reading_pixel_bytes *= 2  # torch rounds pinned memory up to a power of two
    if halo:  # the block is copied out of what was read, and may be a strip of the whole width
        halo_pixels = 4 * halo * (max(reader.cube.grid.width, LARGEST_EDGE) + halo)
        halo_pixels = min(
            halo_pixels, math.prod(edge + 2 * halo for edge in reader.cube.grid.shape)
        )
        fixed_bytes += halo_pixels * (reading_pixel_bytes + pixel_bytes)
        reading_pixel_bytes *= 2
    return runner.plan_blocks(
        reader.cube.grid.shape,
        reading_pixel_bytes + pixel_bytes,
        reading_fixed_bytes + fixed_bytes,
        reader.chunk_layout(),
        LARGEST_EDGE,
    )


def group_into_runs(reader: DatesReader, windows: Sequence[Window]) -> list[list[Window]]:
    """Group blocks into runs, each of which one worker reads from top to bottom.

    Files that can only be decoded in order give one run. Otherwise each block is its own run.
    """
    ordered = sorted(windows, key=lambda window: (window.row_off, window.col_off))
    if reader.must_read_in_order and ordered:
        return [ordered]
    return [[window] for window in ordered]
