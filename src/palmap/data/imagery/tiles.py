"""Sorts scenes into tiles, and makes a cube of each."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.limits import MAX_DATES, MAX_GRID_PIXELS
from palmap.data.bands import slug, sort_bands
from palmap.data.dates import date_in_name
from palmap.data.imagery.area import AreaOfInterest
from palmap.data.imagery.calibration import ScalingCheck
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.grids import choose_grid
from palmap.data.imagery.scene import Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import overlaps, pixel_extent, share_inside
from palmap.data.rasters.storage import RasterHeader
from palmap.data.settings import DataSettings

log = logging.getLogger(__name__)

# Earth Engine cuts a large export into files that end in their row and column.
PIECE = re.compile(r"-?\d{10}-\d{10}$")


def tile_names(
    files: Sequence[ProductFile], headers: Mapping[ProductFile, RasterHeader]
) -> dict[ProductFile, str]:
    """Give files that have no tile in their name one: they share it if they mostly overlap."""
    places: list[list[Grid]] = []
    number: dict[Grid, int] = {}
    groups: dict[int, list[ProductFile]] = defaultdict(list)
    for file in files:
        grid, piece = headers[file].grid, bool(PIECE.search(file.path.stem))
        if grid not in number:
            joins = (i for i, place in enumerate(places) if _belongs(grid, place, piece))
            number[grid] = next(joins, len(places))
            if number[grid] == len(places):
                places.append([])
            places[number[grid]].append(grid)
        groups[number[grid]].append(file)
    names = name_groups(list(groups.values()))
    return {file: name for name, own in zip(names, groups.values(), strict=True) for file in own}


def name_words(file: ProductFile) -> list[str]:
    """Return the words of a file's name, but for its dates and its piece."""
    rest = PIECE.sub("", file.path.stem)
    while (found := date_in_name(rest))[0]:
        rest = found[1]
    return slug(rest).split("_")


def make_cubes(
    scenes: Sequence[Scene],
    headers: Mapping[ProductFile, RasterHeader],
    area: AreaOfInterest | None,
    settings: DataSettings,
) -> list[SceneCube]:
    """Return a cube a tile, or one for all where a mosaic is asked for."""

    def grids_of(scene: Scene) -> list[Grid]:
        return [headers[scene.bands[name].layer.file].grid for name in scene.default_bands]

    footprints = {scene: grids_of(scene)[0] for scene in scenes}
    scenes = _newest(scenes, footprints)
    tiles: dict[str, list[Scene]] = defaultdict(list)
    for scene in scenes:
        tiles["mosaic" if settings.mosaic or settings.grid else scene.tile].append(scene)
    whole = {
        name: choose_grid([grid for scene in own for grid in grids_of(scene)], settings)
        for name, own in sorted(tiles.items())
    }
    calibration, cubes = ScalingCheck(scenes, headers), []
    for name, uncut in whole.items():
        local = area.projected_to(uncut) if area else None
        grid = local.crop(uncut) if local else uncut
        own = [scene for scene in tiles[name] if grid and overlaps(footprints[scene], grid)]
        if grid is None or not own:
            continue
        near = [other for other in whole if other != name and overlaps(whole[other], grid)]
        borrowed = [s for other in near for s in tiles[other] if overlaps(footprints[s], grid)]
        by_date = defaultdict(list)
        for scene in (*own, *borrowed):
            by_date[scene.date].append(scene)
        check_cube_limits(name, grid, len(by_date))
        dates = sorted(by_date)
        cubes.append(
            SceneCube(
                name, " and ".join(sorted({scene.product for scene in own})), grid,
                np.array(dates, dtype="datetime64[D]"),
                sort_bands(band for scene in own for band in scene.default_bands),
                tuple(tuple(by_date[date]) for date in dates), tuple(own), headers, calibration,
                local,
            )
        )  # fmt: skip
    if not cubes:
        grid = next(iter(footprints.values()))
        middle = grid.centres(np.array([grid.height // 2]), np.array([grid.width // 2]))
        keys = [f"data.{key}" for key in ("bbox", "area", "grid") if getattr(settings, key)]
        raise InputError(
            f"No pixel of {settings.path} lies in {format_list(keys)}. Its first scene is at longitude "
            f"{middle[0][0]:.4f} and latitude {middle[1][0]:.4f}. Check the area."
        )
    return cubes


def with_tiles(scenes: Sequence[Scene], headers: Mapping[ProductFile, RasterHeader]) -> list[Scene]:
    """Name the tile of each scene that has none."""
    names = tile_names([file for s in scenes if not s.tile for file in s.files], headers)
    return [s if s.tile else replace(s, tile=names[s.files[0]]) for s in scenes]


def _newest(scenes: Sequence[Scene], footprints: Mapping[Scene, Grid]) -> list[Scene]:
    """Drop copies and older processings, and put the rest in order of preference.

    Two products of one acquisition and version both stay: each may hold a part of the swath.
    """
    processings: dict[object, list[Scene]] = defaultdict(list)
    for scene in scenes:
        key = (scene.acquisition, scene.tile, scene.date) if scene.acquisition else scene
        processings[key].append(scene)
    kept: list[Scene] = []
    for group in processings.values():
        group.sort(key=lambda s: (s.version, s.name, len(s.files)), reverse=True)
        kept += [
            scene
            for rank, scene in enumerate(group)
            if not any(
                (better.version > scene.version or better.name == scene.name)
                and share_inside(footprints[scene], footprints[better]) > 0.9
                for better in group[:rank]
            )
        ]
    if dropped := len(scenes) - len(kept):
        log.info("%d scenes are copies or older processings of others, and are left out", dropped)
    return sorted(kept, key=lambda scene: (scene.top_of_atmosphere, scene.product))


def _belongs(grid: Grid, place: Sequence[Grid], piece: bool) -> bool:
    if piece:
        reaches = ((pixel_extent(grid, other), other) for other in place)
        return any(
            reach and reach[0] < on.width + 1 and reach[1] < on.height + 1 and min(reach[2:]) > -1
            for reach, on in reaches
        )
    return max(share_inside(grid, place[0]), share_inside(place[0], grid)) >= 0.5


def name_groups(groups: Sequence[Sequence[ProductFile]]) -> list[str]:
    """Name tiles after their file or folder, or the words that tell them apart, or by number."""
    by_place = []
    for files in groups:
        folder = Path(os.path.commonpath([file.path.parent for file in files]))
        by_place.append(slug(files[0].path.stem if len(files) == 1 else folder.resolve().name))
    if all(by_place) and len(set(by_place)) == len(by_place):
        return by_place
    shared = []
    for files in groups:
        common = set.intersection(*(set(name_words(file)) for file in files))
        shared.append([word for word in name_words(files[0]) if word in common])
    by_words = ["_".join(w for w in own if not all(w in o for o in shared)) for own in shared]
    by_folder = [slug(files[0].path.parent.name) for files in groups]
    for names in (by_words, by_folder):
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"tile{n}" if groups[1:] else "tile" for n in range(1, len(groups) + 1)]


def check_cube_limits(name: str, grid: Grid, dates: int) -> None:
    if grid.height * grid.width > MAX_GRID_PIXELS:
        raise InputError(
            f"{name} would have {grid.height:,} by {grid.width:,} pixels, and the limit is "
            f"{MAX_GRID_PIXELS:,}. Set data.bbox, or a coarser data.resolution."
        )
    if dates > MAX_DATES:
        raise InputError(
            f"{name} has {dates:,} dates, and the limit is {MAX_DATES:,}. "
            "Set data.start and data.end."
        )
