"""What truly stands where, year by year, on a grid finer than MODIS."""

from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import numpy as np
from scipy import ndimage

YEARS = tuple(range(2001, 2015))
SUBPIXELS = 3  # along a side of a MODIS pixel, so that edges are truly mixed
SPECIES = ("oil palm", "acacia", "rubber", "coconut palm")
NEVER = 9999
_SPECIES_SHARES = (0.45, 0.22, 0.2, 0.13)
_FIRE_YEARS = (2002, 2004, 2006, 2009, 2012, 2014)


class Cover(IntEnum):
    """The land cover types, numbered as the codes of conf/legend/rspo.yaml, which lacks coconut."""

    OIL_PALM = 1
    ACACIA = 2
    RUBBER = 3
    DRY_CROPS = 5
    MIXED_TREES = 6
    RICE = 7
    SETTLEMENT = 8
    MINE = 9
    GRASS = 10
    SHRUB = 11
    SWAMP_SHRUB = 13
    WATER = 14
    LOGGED_SWAMP_FOREST = 16
    LOGGED_FOREST = 17
    FOREST = 18
    SWAMP_FOREST = 19
    COCONUT = 20


PLANTED = (Cover.OIL_PALM, Cover.ACACIA, Cover.RUBBER, Cover.COCONUT)  # in the order of SPECIES
FORESTS = (Cover.LOGGED_FOREST, Cover.FOREST, Cover.SWAMP_FOREST)


def smooth_noise(rng: np.random.Generator, size: int, scale: float) -> np.ndarray:
    """Return a square of float32 Gaussian noise with unit variance, in which neighbours are alike.

    Args:
        rng: Draws the noise.
        size: The square's edge, in cells.
        scale: About how many cells it varies over.
    """
    white_noise = rng.standard_normal((size, size))
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(white_noise), scale, size)
    noise = np.fft.irfft2(spectrum, (size, size))
    return np.asarray((noise - noise.mean()) / noise.std(), dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Landscape:
    """The history of the land, as arrays of (y, x) subpixels.

    Attributes:
        original: The cover before any clearing.
        cleared: The year in which that cover goes, or NEVER.
        planted: The year of planting, or NEVER: much cleared land only grows grass and shrub.
        crop: What is planted.
        estate: Where an industrial estate, as opposed to a smallholding, stands or will stand.
        sea: Where MODIS delivers no land surface values.
    """

    original: np.ndarray
    cleared: np.ndarray
    planted: np.ndarray
    crop: np.ndarray
    estate: np.ndarray
    sea: np.ndarray

    @property
    def size(self) -> int:
        """The edge, in MODIS pixels."""
        return len(self.original) // SUBPIXELS

    def cover(self, year: int) -> np.ndarray:
        """Return the (y, x) uint8 `Cover` of a year."""
        fallow = np.where(year - self.cleared < 4, Cover.GRASS, Cover.SHRUB)
        cover = np.where(year >= self.cleared, fallow, self.original)
        return np.where(year >= self.planted, self.crop, cover).astype(np.uint8)


def to_pixels(subpixels: np.ndarray) -> np.ndarray:
    """Average the first two axes of a subpixel array over MODIS pixels."""
    size = len(subpixels) // SUBPIXELS
    return np.asarray(
        subpixels.reshape(size, SUBPIXELS, size, SUBPIXELS, *subpixels.shape[2:]).mean(axis=(1, 3))
    )


def make_landscape(size: int, rng: np.random.Generator) -> Landscape:
    """Lay out `size` by `size` MODIS pixels: a coast in the south-west, and forest inland."""
    edge = size * SUBPIXELS
    original, land_use, sea = _original_cover(edge, rng)
    is_usable = ~np.isin(original, (Cover.WATER, Cover.SETTLEMENT, Cover.MINE, Cover.RICE))
    planted, cleared = np.full((2, edge, edge), NEVER)
    crop = np.zeros((edge, edge), dtype=np.uint8)

    estate_sites = np.argwhere(is_usable & (land_use > -1))
    for number in range(max(8, size**2 // 640)):
        # The first four are old and of every species, so that even a small landscape has all.
        species = number if number < 4 else rng.choice(4, p=_SPECIES_SHARES)
        first_year = rng.integers(1985, 1996) if number < 4 else rng.integers(1994, 2013)
        planting_years = _estate_planting_years(
            edge, rng.choice(estate_sites), int(first_year), rng
        )
        is_new = is_usable & (planted == NEVER) & (planting_years != NEVER)
        planted[is_new] = planting_years[is_new]
        crop[is_new] = PLANTED[species]
        cleared[is_new] = planting_years[is_new] - rng.integers(0, 3)
    estate = planted != NEVER

    is_smallholding = is_usable & ~estate & (land_use > 0) & (_patches(rng, edge, 0.9) > 2.1)
    patch_labels, patch_count = ndimage.label(is_smallholding)
    holdings = patch_labels[is_smallholding]
    planted[is_smallholding] = rng.integers(1990, 2014, patch_count + 1)[holdings]
    cleared[is_smallholding] = planted[is_smallholding]
    crop[is_smallholding] = rng.choice([Cover.OIL_PALM, Cover.RUBBER], patch_count + 1)[holdings]

    for year in _FIRE_YEARS:
        burns = _patches(rng, edge, 2.5) + 0.3 * _patches(rng, edge, 0.7) > 2.3
        cleared[is_usable & (cleared == NEVER) & (land_use > -0.8) & burns] = year
    return Landscape(original, cleared, planted, crop, estate, sea)


def _patches(rng: np.random.Generator, edge: int, scale_pixels: float) -> np.ndarray:
    return smooth_noise(rng, edge, scale_pixels * SUBPIXELS)


def _original_cover(
    edge: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (y, x) cover before any clearing, the intensity of land use, and the sea."""
    noise = partial(_patches, rng, edge)
    y, x = np.indices((edge, edge)) / edge
    inland = (x + 1 - y) / 2 + 0.03 * noise(8) + 0.008 * noise(2)
    land_use = 0.8 * noise(9) + 0.35 * noise(2) + 3 * (0.5 - inland)
    farming = noise(2.5)
    swamp = inland + 0.06 * noise(7) < 0.36
    river = np.abs(x - 0.25 - 0.5 * (1 - y) - 0.05 * np.sin(14 * y)) < 1.6 / edge
    sea = inland < 0.13
    # The first rule that holds decides.
    rules = [
        (sea | river, Cover.WATER),
        ((land_use > 0.7) & (noise(1.5) > 1.9), Cover.SETTLEMENT),
        ((land_use > -0.3) & ~swamp & (noise(1.5) > 2.4), Cover.MINE),
        (swamp & (land_use > 1.3) & (farming > 0), Cover.RICE),
        (swamp & (land_use > 1.0), Cover.SWAMP_SHRUB),
        (swamp & (land_use > 0.6), Cover.LOGGED_SWAMP_FOREST),
        (swamp, Cover.SWAMP_FOREST),
        ((land_use > 0.6) & (farming > 0.6), Cover.DRY_CROPS),
        ((land_use > 0.6) & (farming < -0.7), Cover.MIXED_TREES),
        (land_use > 1.1, Cover.GRASS),
        (land_use > 0.4, Cover.SHRUB),
        (land_use > -0.6, Cover.LOGGED_FOREST),
    ]
    conditions, covers = zip(*rules, strict=True)
    return np.select(conditions, covers, default=Cover.FOREST).astype(np.uint8), land_use, sea


def _estate_planting_years(
    edge: int, centre: np.ndarray, first_year: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the (y, x) planting years of a rectangle of blocks that spreads from one corner."""
    angle = rng.uniform(0, 2 * np.pi)
    block_edge = rng.uniform(2.2, 3.2) * SUBPIXELS
    shape = rng.integers(3, 8, 2).tolist()
    block_years = first_year + (np.indices(shape).sum(axis=0) * rng.uniform(0.3, 0.9)).astype(int)
    block_years[rng.random(shape) < 0.1] = NEVER

    y, x = np.indices((edge, edge)) - centre[:, None, None]
    along = x * np.cos(angle) + y * np.sin(angle)
    across = y * np.cos(angle) - x * np.sin(angle)
    row = np.floor(along / block_edge + shape[0] / 2).astype(int)
    col = np.floor(across / block_edge + shape[1] / 2).astype(int)
    inside = (row >= 0) & (row < shape[0]) & (col >= 0) & (col < shape[1])
    years = block_years[row.clip(0, shape[0] - 1), col.clip(0, shape[1] - 1)]
    return np.where(inside, years, NEVER)
