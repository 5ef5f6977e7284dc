import numpy as np
import pytest

from palmap.core.blocks import ChunkLayout, cut_into_blocks


@pytest.mark.parametrize("seed", range(20))
def test_blocks_cover_each_pixel_once_within_their_budget(seed):
    rng = np.random.default_rng(seed)
    shape, pixels = tuple(rng.integers(1, 90, 2).tolist()), int(rng.integers(1, 50) ** 2)
    chunks, covered = (
        ChunkLayout(*rng.choice([1, 8, 16, 100], 2).tolist(), *rng.integers(-20, 20, 2).tolist()),
        np.zeros(shape),
    )
    for window in cut_into_blocks(shape, pixels, chunks):
        assert 0 < window.height * window.width <= pixels
        covered[window.toslices()] += 1
    assert (covered == 1).all()


def test_no_block_cuts_through_what_a_file_decodes_together():
    assert {
        window.width for window in cut_into_blocks((2400, 2400), 512**2, ChunkLayout(1, 2400))
    } == {2400}
    windows = cut_into_blocks((2000, 2000), 600**2, ChunkLayout(256, 256, -10, -100))
    assert {(window.row_off + 10) % 256 for window in windows if window.row_off} == {0}
    assert {(window.col_off + 100) % 256 for window in windows if window.col_off} == {0}
