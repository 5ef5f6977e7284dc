import numpy as np
import pytest

from palmap.kernels.tally import block_majority


@pytest.mark.parametrize("edge", [2, 3])
def test_a_block_goes_to_the_first_class_to_reach_the_most_pixels(edge):
    image = np.random.default_rng(0).integers(4, size=(40 * edge, 70 * edge), dtype="uint8")
    blocks = image.reshape(40, edge, 70, edge).swapaxes(1, 2).reshape(-1, edge**2).tolist()
    expected = []
    for block in blocks:
        running_counts = [block[: i + 1].count(code) for i, code in enumerate(block)]
        expected.append(block[np.argmax(running_counts)])
    assert block_majority(image, edge).ravel().tolist() == expected
