"""Describes the maps as a static STAC catalogue, with an item for each tile."""

import posixpath
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pystac
import shapely
from shapely.affinity import translate
from shapely.geometry import mapping

from palmap.core.grid import Grid
from palmap.data.json_files import write_json
from palmap.data.rasters.footprints import WGS84, crosses_antimeridian, lattice_points
from palmap.engine.products import OutputRaster
from palmap.methods.landcover.mosaics import TileVotes
from palmap.methods.landcover.stores import CLASSES

FORMAT_VERSION = 1
_PROJECTION_EXTENSION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"
_CATALOGUE_FILE = "catalog.json"


def write_catalogue(
    folder: Path,
    tiles: Sequence[TileVotes],
    rasters: Mapping[str, Mapping[str, OutputRaster]],
    year_start: int,
) -> None:
    """Write item.json beside each tile's rasters, and catalog.json. All links are relative.

    Args:
        folder: The folder to which the rasters' paths are relative.
        tiles: The tiles that were mapped.
        rasters: For each tile's name, its rasters by the name of the product or stage.
        year_start: The month in which a mapping year starts, from 1.
    """
    links = [_link("root", _CATALOGUE_FILE)]
    for tile in tiles:
        tile_folder = posixpath.dirname(rasters[tile.name][CLASSES].path) or "."
        stac_item = _stac_item(tile, year_start)
        for name, raster in rasters[tile.name].items():
            stac_item.add_asset(name, _asset(name, raster, tile_folder))
        content = stac_item.to_dict(include_self_link=False, transform_hrefs=False)
        content["links"] = [
            _link(relation, _CATALOGUE_FILE, tile_folder) for relation in ("root", "parent")
        ]
        item_path = posixpath.join(tile_folder, "item.json")
        write_json(folder / item_path, content)
        links.append(_link("item", item_path, media_type="application/geo+json"))

    catalogue = pystac.Catalog("palmap", "Yearly land cover maps made by palmap")
    content = catalogue.to_dict(include_self_link=False)
    content["links"] = links
    write_json(folder / _CATALOGUE_FILE, content)


def _link(
    relation: str, path: str, from_folder: str = ".", media_type: str = "application/json"
) -> dict[str, str]:
    href = posixpath.relpath(path, from_folder)
    if not href.startswith("."):
        href = f"./{href}"
    return {"rel": relation, "href": href, "type": media_type}


def _asset(name: str, raster: OutputRaster, tile_folder: str) -> pystac.Asset:
    extra_fields: dict[str, object] = {
        "bands": [{"name": description} for description in raster.bands.descriptions]
    }
    if raster.bands.legend:
        extra_fields["palmap:legend"] = raster.bands.legend
    return pystac.Asset(
        href=f"./{posixpath.relpath(raster.path, tile_folder)}",
        title=name,
        media_type=pystac.MediaType.COG,
        roles=["data"],
        extra_fields=extra_fields,
    )


def _stac_item(tile: TileVotes, year_start: int) -> pystac.Item:
    grid = tile.grid
    geometry, bbox = _footprint(grid)
    authority = grid.crs.to_authority(confidence_threshold=100)
    next_year_start = datetime(tile.years[-1] + 1, year_start, 1, tzinfo=UTC)
    return pystac.Item(
        id=tile.name,
        geometry=geometry,
        bbox=bbox,
        datetime=None,
        properties={
            "palmap:format_version": FORMAT_VERSION,
            "proj:code": ":".join(authority) if authority else None,
            "proj:wkt2": grid.crs.to_wkt(version="WKT2_2019"),
            "proj:shape": list(grid.shape),
            "proj:transform": list(grid.transform)[:6],
        },
        start_datetime=datetime(tile.years[0], year_start, 1, tzinfo=UTC),
        end_datetime=next_year_start - timedelta(seconds=1),
        stac_extensions=[_PROJECTION_EXTENSION],
    )


def _footprint(grid: Grid) -> tuple[dict[str, object] | None, list[float] | None]:
    """Return a grid's outline as GeoJSON, and its box; None for both if it is not on the Earth."""
    if not (grid.crs.is_geographic or grid.crs.is_projected):
        return None, None
    longitude, latitude = lattice_points(grid, WGS84)
    if len(longitude) < 3:
        return None, None
    if crosses_antimeridian(longitude):
        longitude = longitude % 360
    points = shapely.multipoints(np.c_[longitude, latitude].round(6))
    outline = points.convex_hull.simplify(1e-6)
    west, south, east, north = outline.bounds
    if east > 180:
        outline = _cut_at_antimeridian(outline)
        east -= 360
        if west >= 180:
            west -= 360
    return mapping(shapely.orient_polygons(outline)), [west, south, east, north]


def _cut_at_antimeridian(outline: shapely.Geometry) -> shapely.Geometry:
    """Move what lies east of 180 degrees back by a full turn, as GeoJSON asks."""
    halves = [
        translate(outline & shapely.box(west, -90, west + 360, 90), xoff=-180 - west)
        for west in (-180, 180)
    ]
    return shapely.union_all([half for half in halves if half.area])
