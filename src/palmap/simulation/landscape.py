"""What truly stands where, year by year, on a grid finer than MODIS."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import ndimage

YEARS = tuple(range(2001, 2015))
SUBPIXELS = 3  # along a side of a MODIS pixel, so that edges are truly mixed
SPECIES = ("oil palm", "acacia", "rubber", "coconut palm")
NEVER = 9999
_SPECIES_SHARES = (0.45, 0.22, 0.2, 0.13)
_FIRE_YEARS = (2002, 2004, 2006, 2009, 2012, 2014)


class Cover(IntEnum):
    """Numbered as the codes of conf/legend/rspo.yaml, which has no type for coconut."""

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
    """Return a (size, size) field of unit variance that varies over about `scale` cells."""
    spectrum = ndimage.fourier_gaussian(
        np.fft.rfft2(rng.standard_normal((size, size))), scale, size
    )
    field = np.fft.irfft2(spectrum, (size, size))
    return np.asarray((field - field.mean()) / field.std(), dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Landscape:
    """Arrays of (y, x) subpixels.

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
        return len(self.original) // SUBPIXELS

    def cover(self, year: int) -> np.ndarray:
        fallow = np.where(year - self.cleared < 4, Cover.GRASS, Cover.SHRUB)
        cover = np.where(year >= self.cleared, fallow, self.original)
        return np.where(year >= self.planted, self.crop, cover).astype(np.uint8)


def to_pixels(fine: np.ndarray) -> np.ndarray:
    """Average the first two axes of a subpixel array over MODIS pixels."""
    size = len(fine) // SUBPIXELS
    return np.asarray(
        fine.reshape(size, SUBPIXELS, size, SUBPIXELS, *fine.shape[2:]).mean(axis=(1, 3))
    )


def make_landscape(size: int, rng: np.random.Generator) -> Landscape:
    """Lay out `size` by `size` MODIS pixels: a coast in the south-west, and forest inland."""
    edge = size * SUBPIXELS
    y, x = np.indices((edge, edge)) / edge

    def noise(pixels: float) -> np.ndarray:
        return smooth_noise(rng, edge, pixels * SUBPIXELS)

    inland = (x + 1 - y) / 2 + 0.03 * noise(8) + 0.008 * noise(2)
    use = 0.8 * noise(9) + 0.35 * noise(2) + 3 * (0.5 - inland)
    patch, swamp = noise(2.5), inland + 0.06 * noise(7) < 0.36
    river = np.abs(x - 0.25 - 0.5 * (1 - y) - 0.05 * np.sin(14 * y)) < 1.6 / edge
    sea = inland < 0.13
    layers = [
        (sea | river, Cover.WATER),
        ((use > 0.7) & (noise(1.5) > 1.9), Cover.SETTLEMENT),
        ((use > -0.3) & ~swamp & (noise(1.5) > 2.4), Cover.MINE),
        (swamp & (use > 1.3) & (patch > 0), Cover.RICE),
        (swamp & (use > 1.0), Cover.SWAMP_SHRUB),
        (swamp & (use > 0.6), Cover.LOGGED_SWAMP_FOREST),
        (swamp, Cover.SWAMP_FOREST),
        ((use > 0.6) & (patch > 0.6), Cover.DRY_CROPS),
        ((use > 0.6) & (patch < -0.7), Cover.MIXED_TREES),
        (use > 1.1, Cover.GRASS),
        (use > 0.4, Cover.SHRUB),
        (use > -0.6, Cover.LOGGED_FOREST),
    ]
    places, covers = zip(*layers, strict=True)
    original = np.select(places, covers, default=Cover.FOREST).astype(np.uint8)
    free = ~np.isin(original, (Cover.WATER, Cover.SETTLEMENT, Cover.MINE, Cover.RICE))

    planted, cleared = np.full((2, edge, edge), NEVER)
    crop = np.zeros((edge, edge), dtype=np.uint8)
    sites = np.argwhere(free & (use > -1))
    for number in range(max(8, size**2 // 640)):
        # The first four are old and of every species, so that even a small landscape has all.
        species = number if number < 4 else rng.choice(4, p=_SPECIES_SHARES)
        start = rng.integers(1985, 1996) if number < 4 else rng.integers(1994, 2013)
        years = _estate(edge, rng.choice(sites), int(start), rng)
        new = free & (planted == NEVER) & (years != NEVER)
        planted[new], crop[new] = years[new], PLANTED[species]
        cleared[new] = years[new] - rng.integers(0, 3)
    estate = planted != NEVER

    smallholdings, count = ndimage.label(free & ~estate & (use > 0) & (noise(0.9) > 2.1))
    new = smallholdings > 0
    planted[new] = cleared[new] = rng.integers(1990, 2014, count + 1)[smallholdings[new]]
    crop[new] = rng.choice([Cover.OIL_PALM, Cover.RUBBER], count + 1)[smallholdings[new]]
    for year in _FIRE_YEARS:
        cleared[
            free & (cleared == NEVER) & (use > -0.8) & (noise(2.5) + 0.3 * noise(0.7) > 2.3)
        ] = year
    return Landscape(original, cleared, planted, crop, estate, sea)


def _estate(edge: int, centre: np.ndarray, start: int, rng: np.random.Generator) -> np.ndarray:
    """Return the planting years of a rectangle of blocks that spreads from one corner."""
    angle, block = rng.uniform(0, 2 * np.pi), rng.uniform(2.2, 3.2) * SUBPIXELS
    y, x = np.indices((edge, edge)) - centre[:, None, None]
    axes = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    shape = rng.integers(3, 8, 2).tolist()
    i, j = (np.floor(axis / block + n / 2).astype(int) for axis, n in zip(axes, shape, strict=True))
    years = start + (np.indices(shape).sum(axis=0) * rng.uniform(0.3, 0.9)).astype(int)
    years[rng.random(shape) < 0.1] = NEVER
    inside = (i >= 0) & (i < shape[0]) & (j >= 0) & (j < shape[1])
    return np.where(inside, years[i.clip(0, shape[0] - 1), j.clip(0, shape[1] - 1)], NEVER)
