"""What MODIS sees of the landscape: canopy over soil, through seasons, haze and cloud.

Spectra are in the order of MODIS_LAYERS. They are plausible, not measured.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from palmap.data.sensors import quality, sensor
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
    canopy: float  # its share of the ground when mature
    brighter: float = 0.0
    drier: float = 0.0
    dry_season: float = 0.02  # canopy lost at its height
    harvests: float = 0.0  # canopy lost twice a year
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
    year: int
    day: int
    counts: np.ndarray  # (band, y, x) int16
    state: np.ndarray  # (y, x) uint16


def observe(landscape: Landscape, rng: np.random.Generator) -> Iterator[Composite]:
    """Yield every 8-day composite, but for a few outages."""
    size, site = landscape.size, site_noise(landscape, rng)
    sea = to_pixels(landscape.sea) == 1
    for year in YEARS:
        dryness = _DRYNESS.get(year, 1.0)
        mean, dry_season, harvest = (
            np.moveaxis(to_pixels(np.moveaxis(part, 0, 2)), 2, 0).astype(np.float32)
            for part in spectra(landscape, year, site, rng)
        )
        # In the wettest year, some slopes never clear.
        overcast = (smooth_noise(rng, size, 6) > 1.7) & (dryness < 0.5)
        for day in range(1, 366, 8):
            if (year, day) in _OUTAGES:
                continue
            dry = float(np.exp(-(((day - 245) / 50) ** 2)))
            cropping = float(1 + np.cos(4 * np.pi * (day - 100) / 365)) / 2
            surface = mean + dry * dryness * dry_season + cropping * harvest
            cloudiness = 0.2 + 0.25 * (1 - dryness) - 0.9 * dry + rng.normal(0, 0.4)
            seen, state = _through_the_air(surface, cloudiness, dry * dryness, overcast, rng)
            counts = (
                (seen / sensor.MOD09.encoding.scale)
                .round()
                .clip(*sensor.MOD09.encoding.valid_range)
                .astype(np.int16)
            )
            counts[:, sea], state[sea] = sensor.MODIS_FILL, sensor.MODIS_STATE_FILL
            yield Composite(year, day, counts, state)


def site_noise(landscape: Landscape, rng: np.random.Generator) -> list[np.ndarray]:
    """Soils and growth differ from place to place by about as much as cover types do."""
    return [smooth_noise(rng, landscape.size * SUBPIXELS, n * SUBPIXELS) for n in (1.5, 2, 2.5)]


def spectra(
    landscape: Landscape, year: int, site: list[np.ndarray], rng: np.random.Generator
) -> list[np.ndarray]:
    """Return (band, y, x) subpixels: the wet season, and the change by drought and by harvest."""
    cover = landscape.cover(year)
    table = np.zeros((max(Cover) + 1, len(_Stand._fields)))
    table[list(_STANDS)] = list(_STANDS.values())
    canopy, brighter, drier, dry_season, harvests, water, closing = np.moveaxis(table[cover], 2, 0)

    age = np.maximum(year - landscape.planted, 0)
    age = np.where(cover == Cover.ACACIA, age % _ACACIA_ROTATION, age)
    youth = np.isin(cover, PLANTED) * np.exp(-age / np.maximum(closing, 0.1))
    fallow = (year >= landscape.cleared) & (year < landscape.planted)
    regrowth = fallow * np.exp(-np.maximum(year - landscape.cleared, 0) / 1.2)
    canopy = canopy * (1 - 0.5 * youth) * (1 - 0.45 * regrowth)
    dry_season = dry_season + 0.1 * youth  # a young stand is mostly cover crop

    this_year = [smooth_noise(rng, len(cover), scale * SUBPIXELS) for scale in (1.2, 3, 1.5)]
    brighter = brighter + 0.030 * site[0] + 0.030 * this_year[0]
    drier = drier + 0.025 * site[1] + 0.025 * this_year[1]
    canopy = (canopy + 0.020 * site[2] + 0.020 * this_year[2]).clip(0, 1)
    leaves = _FOREST * (1 + brighter[..., None] * _BRIGHTER + drier[..., None] * _DRIER)
    exposed = (_SOIL - leaves) * (1 - water[..., None])
    mean = leaves * (1 - water[..., None]) + exposed * (1 - canopy[..., None])
    parts = (
        mean + _WATER * water[..., None],
        exposed * dry_season[..., None],
        exposed * harvests[..., None],
    )
    return [np.moveaxis(part, 2, 0) for part in parts]


def _through_the_air(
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
    missed = (cloud < 0.3) & (rng.random((size, size)) < 0.3)

    view = 1 + rng.normal(0, 0.06) + 0.04 * smooth_noise(rng, size, 3)
    haze = rng.exponential(0.005 + 0.008 * smoke) * (1 + 0.5 * smooth_noise(rng, size, 10)).clip(0)
    clear = surface * (view * np.where(shadow, 0.55, 1)) + _HAZE[:, None, None] * haze
    seen = clear + (CLOUD[:, None, None] - clear) * opacity
    seen += (0.003 + 0.03 * seen) * rng.standard_normal(seen.shape, dtype=np.float32)

    flags = [missed, cloud > 0.4, cloud > 0.15, cloud > 0, shadow]
    bits = [
        0,
        quality.CLOUDY | quality.INTERNAL_CLOUD,
        quality.MIXED,
        quality.INTERNAL_CLOUD,
        quality.SHADOW,
    ]
    return seen, (np.select(flags, bits) | _LAND).astype(np.uint16)
