"""The sieve's keys, through `palmap smooth`."""

import numpy as np


def test_the_sieve_touches_only_the_named_classes(smooth):
    maps = np.ones((10, 8, 8), "uint8")
    maps[:, 0, 0] = 9
    maps[:, [3, 4], [3, 4]] = 9  # two pixels that touch at a corner
    maps[:, 7, 7] = 5

    def pixels_left(*settings):
        layer = smooth(maps, "sieve.classes=[9]", *settings)[0]
        assert layer[7, 7] == 5
        return int((layer == 9).sum())

    assert (
        pixels_left("sieve.min_pixels=2")
        == pixels_left("sieve.min_ha=1.5", "hmm.enabled=false")
        == 2
    )
    assert pixels_left("sieve.min_pixels=2", "sieve.connectivity=4") == 0
    assert pixels_left("sieve.min_pixels=0") == pixels_left("sieve.enabled=false") == 3
