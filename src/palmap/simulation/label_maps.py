"""Label maps with the kinds of error that the paper reports of its two sources."""

import numpy as np
from scipy import ndimage

from palmap.simulation.landscape import PLANTED, SUBPIXELS, Cover, Landscape, smooth_noise

_CONFUSED_WITH = {
    Cover.FOREST: Cover.LOGGED_FOREST,
    Cover.LOGGED_FOREST: Cover.SHRUB,
    Cover.SHRUB: Cover.LOGGED_FOREST,
    Cover.GRASS: Cover.DRY_CROPS,
    Cover.MIXED_TREES: Cover.RUBBER,
    Cover.SWAMP_FOREST: Cover.LOGGED_SWAMP_FOREST,
    Cover.LOGGED_SWAMP_FOREST: Cover.SWAMP_FOREST,
}


def detailed_maps(
    landscape: Landscape, years: tuple[int, ...], rng: np.random.Generator
) -> list[np.ndarray]:
    """Return cautious land cover maps, which miss smallholdings, new plantings and some estates.

    Their mistakes persist from map to map, so agreement between two maps does not remove them.

    Args:
        landscape: The truth.
        years: One (y, x) map of `Cover` codes is drawn for each.
        rng: Places the mistakes.
    """
    is_confused = _noise(landscape, rng, 2) > 1.6
    is_overlooked = _noise(landscape, rng, 5) > 1.2
    maps = []
    for year in years:
        truth = landscape.cover(year)
        mapped = np.where(truth == Cover.COCONUT, np.uint8(Cover.OIL_PALM), truth)
        for real, mistaken in _CONFUSED_WITH.items():
            mapped[(truth == real) & is_confused] = mistaken
        is_planted = np.isin(truth, PLANTED)
        mapped[is_planted & (~landscape.estate | is_overlooked)] = Cover.MIXED_TREES
        mapped[is_planted & (landscape.planted == year)] = Cover.GRASS
        maps.append(_jitter_outlines(mapped, landscape, rng))
    return maps


def plantation_map(landscape: Landscape, year: int, rng: np.random.Generator) -> np.ndarray:
    """Return a generous map of plantations, with wide outlines and some fallow land taken in.

    Args:
        landscape: The truth.
        year: The year to map, as (y, x) species codes from 1, with 0 for none.
        rng: Places the mistakes.
    """
    truth = landscape.cover(year)
    species = np.select([truth == cover for cover in PLANTED], [1, 2, 3, 4]).astype(np.uint8)
    distance, nearest = ndimage.distance_transform_edt(species == 0, return_indices=True)
    margin = 1 + 1.5 * _noise(landscape, rng, 4)
    mapped = np.where(distance <= margin.clip(0), species[tuple(nearest)], 0).astype(np.uint8)
    is_fallow = np.isin(truth, (Cover.SHRUB, Cover.GRASS, Cover.MIXED_TREES))
    mapped[is_fallow & (_noise(landscape, rng, 3) > 1.6)] = 1
    mapped[_noise(landscape, rng, 3) > 2.0] = 0
    return _jitter_outlines(mapped, landscape, rng)


def _noise(landscape: Landscape, rng: np.random.Generator, scale_pixels: float) -> np.ndarray:
    return smooth_noise(rng, landscape.size * SUBPIXELS, scale_pixels * SUBPIXELS)


def _jitter_outlines(
    mapped: np.ndarray, landscape: Landscape, rng: np.random.Generator
) -> np.ndarray:
    """Move a map's outlines by about a subpixel."""
    offsets = np.stack([_noise(landscape, rng, 3) for _ in range(2)])
    positions = np.indices(mapped.shape) + offsets
    return np.asarray(ndimage.map_coordinates(mapped, positions, order=0, mode="nearest"))
