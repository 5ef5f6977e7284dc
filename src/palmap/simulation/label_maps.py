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
    """
    confused, overlooked = (_noise(landscape, rng, pixels) for pixels in (2, 5))
    maps = []
    for year in years:
        truth = landscape.cover(year)
        drawn = np.where(truth == Cover.COCONUT, np.uint8(Cover.OIL_PALM), truth)
        for real, mistaken in _CONFUSED_WITH.items():
            drawn[(truth == real) & (confused > 1.6)] = mistaken
        planted = np.isin(truth, PLANTED)
        drawn[planted & (~landscape.estate | (overlooked > 1.2))] = Cover.MIXED_TREES
        drawn[planted & (landscape.planted == year)] = Cover.GRASS
        maps.append(_unsteady(drawn, landscape, rng))
    return maps


def plantation_map(landscape: Landscape, year: int, rng: np.random.Generator) -> np.ndarray:
    """Return a generous map of species codes, with wide outlines and some fallow land taken in."""
    truth = landscape.cover(year)
    species = np.select([truth == cover for cover in PLANTED], [1, 2, 3, 4]).astype(np.uint8)
    distance, nearest = ndimage.distance_transform_edt(species == 0, return_indices=True)
    margin = 1 + 1.5 * _noise(landscape, rng, 4)
    drawn = np.where(distance <= margin.clip(0), species[tuple(nearest)], 0).astype(np.uint8)
    fallow = np.isin(truth, (Cover.SHRUB, Cover.GRASS, Cover.MIXED_TREES))
    drawn[fallow & (_noise(landscape, rng, 3) > 1.6)] = 1
    drawn[_noise(landscape, rng, 3) > 2.0] = 0
    return _unsteady(drawn, landscape, rng)


def _noise(landscape: Landscape, rng: np.random.Generator, pixels: float) -> np.ndarray:
    return smooth_noise(rng, landscape.size * SUBPIXELS, pixels * SUBPIXELS)


def _unsteady(drawn: np.ndarray, landscape: Landscape, rng: np.random.Generator) -> np.ndarray:
    """Move outlines by about a subpixel."""
    moved = np.indices(drawn.shape) + np.stack([_noise(landscape, rng, 3) for _ in range(2)])
    return np.asarray(ndimage.map_coordinates(drawn, moved, order=0, mode="nearest"))
