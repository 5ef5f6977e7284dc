"""The sample by which PALM compares three maps (section 3.2): their regions, and around mills."""

import numpy as np
import pandas as pd
import pyproj
from rasterio.windows import Window
from scipy.spatial import KDTree

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.data.labels.shapes import read_shapes
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.paths import existing_file, require_setting
from palmap.data.settings import DataSettings, LegendSettings, MapSettings
from palmap.methods.accuracy.estimation.comparison import PRODUCTS, region_of
from palmap.methods.accuracy.sampling.frames import Frame
from palmap.methods.accuracy.sampling.unit_index import strata_at, units_under
from palmap.methods.accuracy.settings import CompareSettings, MillSettings

_ROUNDS = 50  # of drawing around the mills
_GEOD = pyproj.Geod(ellps="WGS84")


class DifferenceFrame(Frame):
    """The strata say which of the three maps show plantation, as 101 for the first and the last."""

    def __init__(
        self, settings: MapSettings, legend: LegendSettings, unit: int, compare: CompareSettings
    ) -> None:
        super().__init__(settings, legend, unit)
        self.year, self.layers = self._one_year(settings.year)
        self.classes, self.reader = compare.classes, self._marker(compare.classes)
        self.others = [
            PlantationMap(key, require_setting(path, key, "a map to compare with"), wanted)
            for key, path, wanted in (
                ("compare.broad", compare.broad, compare.broad_classes),
                ("compare.strict", compare.strict, compare.strict_classes),
            )
        ]
        self.strata = [f"{shown:03b}" for shown in range(8)]

    def check(self, units: dict[str, int]) -> None:
        super().check(units)
        self._require_marked(self.reader, "compare.classes", self.classes)
        for position, other in enumerate(self.others, 1):
            if not any(name[position] == "1" for name in units):
                raise InputError(
                    f"{other.key}: {other.location} shows no plantation on {self.location}. Check "
                    f"that the maps overlap, and {other.key}_classes."
                )

    def _pixels(self, tile: int, window: Window) -> np.ndarray:
        (own,) = self.reader.read([self.layers[tile]], window)
        grid = self.maps[tile].grid.subgrid(window)
        broad, strict = (
            (other.read(grid, self.year) != MISSING).view(np.uint8) for other in self.others
        )
        return np.where(own == MISSING, own, 4 * own + 2 * broad + strict)


def regions(strata: pd.DataFrame) -> pd.DataFrame:
    """Sum an inventory's strata by region, and list the `parts` of each."""
    parts = strata.reset_index().groupby(strata.index.map(region_of))
    totals = parts[["units", "area_ha"]].sum().assign(code="", parts=parts["stratum"].agg(list))
    return totals.rename_axis("stratum")


def with_products(units: pd.DataFrame) -> pd.DataFrame:
    """Add a column for each map, with 1 where it shows plantation."""
    return units.assign(**{p: units["stratum"].str[n] for n, p in enumerate(PRODUCTS)})


def around_mills(frame: Frame, mills: MillSettings, rng: np.random.Generator) -> pd.DataFrame:
    """Draw units evenly from the ground that lies within `radius_m` of any mill."""
    path = existing_file(str(mills.path), "mills.path")
    points = read_shapes(path, DataSettings(), mills)[1].representative_point()
    x, y = points.x.to_numpy(), points.y.to_numpy()
    tree, found, count = KDTree(_in_space(x, y)), pd.DataFrame(), max(4 * mills.size, 4 * len(x))
    for _ in range(_ROUNDS):
        mill, reach = rng.integers(len(x), size=count), mills.radius_m * np.sqrt(rng.random(count))
        lon, lat, _ = _GEOD.fwd(x[mill], y[mill], 360 * rng.random(count), reach)
        # Ground near several mills is reached that many times as often.
        near = tree.query_ball_point(_in_space(lon, lat), mills.radius_m, return_length=True)
        kept = rng.random(count) * near < 1
        units = units_under(frame, lon[kept], lat[kept])
        units = units.assign(stratum=strata_at(frame, units)).query("stratum != ''")
        before, found = len(found), pd.concat([found, units]).drop_duplicates()
        if len(found) >= mills.size or len(found) == before:
            break
    if len(found) < 2:
        raise InputError(
            f"mills.path: {len(found)} units of the map lie within {mills.radius_m:g} m of the "
            f"points in {path}. Check their coordinates, or raise mills.radius_m."
        )
    return found.head(mills.size).reset_index(drop=True)


def _in_space(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    geocentric = pyproj.Transformer.from_crs(4326, 4978, always_xy=True)
    return np.column_stack(geocentric.transform([*longitude], [*latitude], [0.0] * len(latitude)))
