"""What MODIS sees of the landscape: canopy over soil, through seasons, haze and cloud.

Spectra are in the order of MODIS_LAYERS. They are plausible, not measured.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from palmap.data.sensors.modis import (
    CLOUDY,
    INTERNAL_CLOUD,
    MIXED,
    MOD09,
    MODIS_FILL,
    MODIS_STATE_FILL,
    SHADOW,
)
from palmap.simulation.landscape import (
    PLANTED,
    SUBPIXELS,
    YEARS,
    Cover,
    Landscape,
    smooth_noise,
    to_pixels,
)

_FOREST = np.array([0.018, 0.042, 0.024, 0.300, 0.310, 0.150, 0.048])
_SOIL = np.array([0.060, 0.100, 0.125, 0.240, 0.300, 0.290, 0.190])
_WATER = np.array([0.035, 0.050, 0.040, 0.025, 0.018, 0.012, 0.008])
CLOUD = np.array([0.520, 0.520, 0.510, 0.560, 0.520, 0.400, 0.260])
_HAZE = np.array([1.000, 0.750, 0.600, 0.250, 0.120, 0.060, 0.030])
_BRIGHTER = np.array([0.10, 0.30, 0.10, 1.00, 0.90, 0.55, 0.35])  # a smoother, younger canopy
_DRIER = np.array([0.10, 0.10, 0.35, -0.10, 0.10, 0.70, 1.00])


class _Stand(NamedTuple):
    """How a type of cover looks.

    Attributes:
        canopy: Its share of the ground when mature.
        brighter, drier: How much of _BRIGHTER and of _DRIER its leaves add to those of forest.
        dry_season: The share of canopy that is lost at the height of the dry season.
        harvests: The share that is lost twice a year.
        water: The share of the ground that is open water.
        closing_years: The time constant with which a planted canopy closes.
    """

    canopy: float
    brighter: float = 0.0
    drier: float = 0.0
    dry_season: float = 0.02
    harvests: float = 0.0
    water: float = 0.0
    closing_years: float = 0.0


_STANDS = {
    Cover.FOREST: _Stand(0.99),
    Cover.SWAMP_FOREST: _Stand(0.99, -0.04, -0.03),
    Cover.LOGGED_FOREST: _Stand(0.97, 0.07, 0.02),
    Cover.LOGGED_SWAMP_FOREST: _Stand(0.92, 0.02, 0.03, 0.05, water=0.04),
    Cover.OIL_PALM: _Stand(0.94, 0.24, 0.05, 0.03, closing_years=2.2),
    Cover.ACACIA: _Stand(0.98, 0.17, -0.13, 0.04, closing_years=0.9),
    Cover.RUBBER: _Stand(0.95, 0.17, 0.13, 0.17, closing_years=2.4),
    Cover.COCONUT: _Stand(0.86, 0.12, -0.05, 0.03, closing_years=3.0),
    Cover.MIXED_TREES: _Stand(0.88, 0.14, 0.08, 0.09),
    Cover.SHRUB: _Stand(0.83, 0.20, 0.12, 0.11),
    Cover.SWAMP_SHRUB: _Stand(0.82, 0.12, 0.05, 0.10, water=0.10),
    Cover.GRASS: _Stand(0.62, 0.18, 0.20, 0.20),
    Cover.DRY_CROPS: _Stand(0.66, 0.22, 0.15, 0.15, 0.22),
    Cover.RICE: _Stand(0.72, 0.25, 0.00, 0.10, 0.40, 0.25),
    Cover.SETTLEMENT: _Stand(0.35, 0.10, 0.10),
    Cover.MINE: _Stand(0.08, water=0.10),
    Cover.WATER: _Stand(0.0, dry_season=0.0, water=1.0),
}
_ACACIA_ROTATION = 7
_DRYNESS = {2002: 1.7, 2004: 1.3, 2006: 1.8, 2008: 0.6, 2009: 1.6, 2010: 0.3, 2013: 0.7, 2014: 1.5}
_OUTAGES = {(2001, 169), (2001, 177), (2002, 81)}
_LAND = 1 << 3  # the surface type in the state flags


class Composite(NamedTuple):
    """One 8-day composite, as MOD09A1 stores it.

    Attributes:
        day: Of the year, counted from 1.
        counts: (band, y, x) int16 reflectance.
        state: (y, x) uint16 flags.
    """

    year: int
    day: int
    counts: np.ndarray
    state: np.ndarray


def observe(landscape: Landscape, rng: np.random.Generator) -> Iterator[Composite]:
    """Yield every 8-day composite, but for a few outages."""
    site_variation = site_noise(landscape, rng)
    sea = to_pixels(landscape.sea) == 1
    for year in YEARS:
        dryness = _DRYNESS.get(year, 1.0)
        wet_season, drought, harvest = (
            np.moveaxis(to_pixels(np.moveaxis(component, 0, 2)), 2, 0).astype(np.float32)
            for component in spectra(landscape, year, site_variation, rng)
        )
        # In the wettest year, some slopes never clear.
        overcast = (smooth_noise(rng, landscape.size, 6) > 1.7) & (dryness < 0.5)
        for day in range(1, 366, 8):
            if (year, day) in _OUTAGES:
                continue
            dry_season = float(np.exp(-(((day - 245) / 50) ** 2)))
            harvest_season = float(1 + np.cos(4 * np.pi * (day - 100) / 365)) / 2
            surface = wet_season + dry_season * dryness * drought + harvest_season * harvest
            cloudiness = 0.2 + 0.25 * (1 - dryness) - 0.9 * dry_season + rng.normal(0, 0.4)
            smoke = dry_season * dryness
            reflectance, state = _through_atmosphere(surface, cloudiness, smoke, overcast, rng)
            counts = (reflectance / MOD09.encoding.scale).round()
            counts = counts.clip(*MOD09.encoding.valid_range).astype(np.int16)
            counts[:, sea] = MODIS_FILL
            state[sea] = MODIS_STATE_FILL
            yield Composite(year, day, counts, state)


def site_noise(landscape: Landscape, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the lasting (y, x) variation of brightness, dryness and canopy from place to place.

    Soils and growth differ by about as much as cover types do.
    """
    edge = landscape.size * SUBPIXELS
    return [smooth_noise(rng, edge, scale * SUBPIXELS) for scale in (1.5, 2, 2.5)]


def spectra(
    landscape: Landscape, year: int, site_variation: list[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """Return a year's reflectance in the wet season, and its change by drought and by harvest.

    Args:
        landscape: What is seen.
        year: Sets the cover and the age of the stands.
        site_variation: From `site_noise`.
        rng: Draws the variation that is particular to this year.

    Returns:
        Three (band, y, x) arrays of subpixels.
    """
    cover = landscape.cover(year)
    stand_by_cover = np.zeros((max(Cover) + 1, len(_Stand._fields)))
    stand_by_cover[list(_STANDS)] = list(_STANDS.values())
    canopy, brighter, drier, dry_season, harvests, water, closing_years = np.moveaxis(
        stand_by_cover[cover], 2, 0
    )

    age = np.maximum(year - landscape.planted, 0)
    age = np.where(cover == Cover.ACACIA, age % _ACACIA_ROTATION, age)
    youth = np.isin(cover, PLANTED) * np.exp(-age / np.maximum(closing_years, 0.1))
    is_fallow = (year >= landscape.cleared) & (year < landscape.planted)
    bareness = is_fallow * np.exp(-np.maximum(year - landscape.cleared, 0) / 1.2)
    canopy = canopy * (1 - 0.5 * youth) * (1 - 0.45 * bareness)
    dry_season = dry_season + 0.1 * youth  # a young stand is mostly cover crop

    year_variation = [smooth_noise(rng, len(cover), scale * SUBPIXELS) for scale in (1.2, 3, 1.5)]
    brighter = brighter + 0.030 * site_variation[0] + 0.030 * year_variation[0]
    drier = drier + 0.025 * site_variation[1] + 0.025 * year_variation[1]
    canopy = (canopy + 0.020 * site_variation[2] + 0.020 * year_variation[2]).clip(0, 1)
    leaves = _FOREST * (1 + brighter[..., None] * _BRIGHTER + drier[..., None] * _DRIER)
    change_if_bare = (_SOIL - leaves) * (1 - water[..., None])
    land = leaves * (1 - water[..., None]) + change_if_bare * (1 - canopy[..., None])
    components = (
        land + _WATER * water[..., None],
        change_if_bare * dry_season[..., None],
        change_if_bare * harvests[..., None],
    )
    return [np.moveaxis(component, 2, 0) for component in components]


def _through_atmosphere(
    surface: np.ndarray,
    cloudiness: float,
    smoke: float,
    overcast: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (band, y, x) reflectance, and state flags that miss some of the thin cloud."""
    size = surface.shape[1]
    grain = rng.standard_normal((size, size), dtype=np.float32)
    cloud = 0.9 * smooth_noise(rng, size, 4) + 0.43 * grain + cloudiness + 9 * overcast
    opacity = np.where(cloud > 0, (0.06 + 0.6 * cloud).clip(0, 1), 0)
    shadow = (cloud <= 0) & (np.roll(cloud, (1, 2), axis=(0, 1)) > 0.9)
    unflagged = (cloud < 0.3) & (rng.random((size, size)) < 0.3)

    view_factor = 1 + rng.normal(0, 0.06) + 0.04 * smooth_noise(rng, size, 3)
    haze = rng.exponential(0.005 + 0.008 * smoke) * (1 + 0.5 * smooth_noise(rng, size, 10)).clip(0)
    clear = surface * (view_factor * np.where(shadow, 0.55, 1)) + _HAZE[:, None, None] * haze
    reflectance = clear + (CLOUD[:, None, None] - clear) * opacity
    sensor_noise = rng.standard_normal(reflectance.shape, dtype=np.float32)
    reflectance += (0.003 + 0.03 * reflectance) * sensor_noise

    conditions = [unflagged, cloud > 0.4, cloud > 0.15, cloud > 0, shadow]
    flags = [0, CLOUDY | INTERNAL_CLOUD, MIXED, INTERNAL_CLOUD, SHADOW]
    return reflectance, (np.select(conditions, flags) | _LAND).astype(np.uint16)
