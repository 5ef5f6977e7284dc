"""A quick description of an input, and of what may be wrong with it."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from rasterio.windows import Window

from palmap.core.calendar import Calendar, year_and_day
from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.progress import progress
from palmap.data.bands import select_bands
from palmap.data.encoding import Encoding
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.discovery import DiscoveredImagery
from palmap.data.labels.legends import unify_spelling
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.storage import RasterHeader, decode_to_end
from palmap.data.settings import DataSettings
from palmap.data.value_checks import describe_values, value_problems

if TYPE_CHECKING:  # pandas is slow to import, and imagery does not need it
    from palmap.data.tables.series import SeriesTable

_DATES_READ, _SIDE = 24, 128  # at most, and of a window
_SAMPLING_SECONDS, _DECODING_SECONDS = 0.4, 0.3
_SMALL = 2**20  # stored numbers in a file that is decoded unasked
_JPEG2000_COST = 8  # times as slow to decode
# Where windows lie, as shares of the height and width. Fill gathers in the corners.
_PLACES = ((0.5, 0.5), (0, 0), (1, 1), (0.25, 0.75), (0.75, 0.25), (0, 1), (1, 0))


@dataclass
class Description:
    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def describe_imagery(found: DiscoveredImagery, settings: DataSettings, verify: bool) -> Description:
    """Describe each cube from a sample of its values. With `verify`, decode every file whole."""
    result = Description(faults=list(found.faults))
    if not found.cubes:
        return result
    wanted = select_bands(found.cubes, settings.bands, settings.path)
    for cube in found.cubes:
        bands = [band for band in wanted if band in cube.available_bands]
        seconds = np.inf if verify else _SAMPLING_SECONDS / len(found.cubes)
        lines, problems = _describe_cube(
            cube, bands or cube.bands, settings, seconds, result.faults
        )
        result.lines += [*lines, ""]
        result.problems += [f"{cube.name}: {p}" if found.cubes[1:] else p for p in problems]
    headers = {f: c.headers[f] for c in found.cubes for scene in c.tile_scenes for f in scene.files}
    decoded = _decode(headers, verify, result.faults)
    hint = "" if decoded == len(headers) else " (verify=true decodes all)"
    result.lines.append(f"files: {len(headers)} opened, {decoded} decoded in full{hint}")
    # A file that fails in a sample fails again when it is decoded, in other words.
    named = {fault.partition(" cannot be read")[0]: fault for fault in result.faults}
    result.faults = list(named.values())
    return result


def describe_table(table: "SeriesTable", settings: DataSettings) -> Description:
    samples = table.rows.drop_duplicates(["sample_id", "label"])
    samples = samples.assign(label=unify_spelling(samples["label"].to_numpy()))
    samples = samples.drop_duplicates(["sample_id", "label"])
    labels = samples["label"].replace("", "(none)").value_counts().sort_index()
    calendar = table.calendar(settings.year_start, settings.step_days)
    bands = select_bands([table], settings.bands, table.path)
    values, encoding = table.read(bands).T, Encoding(settings.scale or 1, settings.offset or 0)
    problems = value_problems(values, bands, dict.fromkeys(table.bands, encoding))
    if unplaced := int(samples["longitude"].isna().sum()):
        problems.append(f"{unplaced} samples lack coordinates, so validation cannot be spatial")
    lines = [
        "sensor: series table",
        f"samples: {samples['sample_id'].nunique()}, in {len(table.rows)} rows",
        f"labels: {', '.join(f'{label} {count}' for label, count in labels.items())}",
        f"dates: {len(np.unique(table.dates))}, {table.dates.min()} to {table.dates.max()}",
        f"years: {len(calendar.days)} dates each, starting in month {calendar.year_start}",
        f"bands: {', '.join(bands)}",
        "values:",
        *describe_values(values, bands),
    ]
    return Description(lines, problems)


def _describe_cube(
    cube: SceneCube, bands: Sequence[str], settings: DataSettings, seconds: float, faults: list[str]
) -> tuple[list[str], list[str]]:
    calendar = Calendar.infer(settings.year_start or 1, cube.dates, settings.step_days)
    spanned = calendar.covered_years(cube.date_range, 0, cube.name)
    full = calendar.covered_years(cube.date_range, settings.min_coverage, cube.name)
    dated = year_and_day(cube.dates, calendar.year_start)[0]
    years = f"{full[0]} to {full[-1]}" if full else "none in full"
    lines = [
        f"tile: {cube.name}",
        f"sensor: {cube.sensor}",
        f"grid: {cube.grid}",
        f"pixel area: {cube.grid.pixel_area_ha().mean():.5g} ha",
        f"dates: {len(cube.dates)}, {cube.dates[0]} to {cube.dates[-1]}",
        f"years: {years}, starting in month {calendar.year_start}",
        f"calendar: {len(calendar.days)} days a year, {calendar.step} apart",
        f"bands: {', '.join(bands)}",
    ]
    problems = []
    if np.isfinite(seconds) and not settings.bands and _is_slow(cube):
        bands = [band for band in bands if band in ("red", "nir")] or bands[:2]
    if samples := _sample(cube, bands, seconds, faults):
        values = np.concatenate([image for _, image in samples], axis=1)
        times = sorted({time for time, _ in samples})
        scenes = [
            scene for time in times for scene in cube.scenes[time] if scene in cube.tile_scenes
        ]
        if offsets := {cube.calibration.known_offset(scene) for scene in scenes} - {None}:
            lines.append(f"offset: {format_list(sorted(f'{offset:g}' for offset in offsets))}")
        lines.append(f"values, in {values.shape[1]} observations on {len(times)} of the dates:")
        lines += describe_values(values, bands)
        # A product says what its fill is, and a stack may not.
        encodings = {
            name: band.encoding
            for scene in scenes
            if scene.aliases or not scene.sensor.bands
            for name, band in scene.bands.items()
        }
        problems += value_problems(values, bands, encodings)
    if partial := [year for year in spanned if year not in full]:
        problems.append(f"partial years, which are not mapped: {format_list(partial)}")
    if empty := [year for year in full if year not in dated]:
        problems.append(f"years without a date, which only the HMM can fill: {format_list(empty)}")
    return lines, problems


def _is_slow(cube: SceneCube) -> bool:
    """Tell whether the bands are large JPEG 2000 files, each of which takes long to look into."""
    header = cube.headers[cube.tile_scenes[0].files[0]]
    return header.is_jpeg2000 and min(header.grid.shape) > 4 * _SIDE


def _sample(
    cube: SceneCube, bands: Sequence[str], seconds: float, faults: list[str]
) -> list[tuple[int, np.ndarray]]:
    """Read (band, pixel) windows on dates across the record, until the time is up."""
    started, samples = time.monotonic(), []
    for count, (slot, window) in enumerate(_visits(cube), 1):
        try:
            image = cube.read(window, np.array([slot]), bands)[0]
            inside = (
                cube.area.contains_pixels(cube.grid, window)
                if cube.area
                else np.ones(image.shape[1:], bool)
            )
            samples += [(slot, image[:, inside])] if inside.any() else []
        except InputError as error:
            faults.append(str(error))
        now = time.monotonic()
        if samples and now + (now - started) / count > started + seconds:
            break
    return samples


def _visits(cube: SceneCube) -> Iterator[tuple[int, Window]]:
    own = np.searchsorted(cube.dates, np.unique([scene.date for scene in cube.tile_scenes]))
    # Steps of the golden ratio spread the dates evenly, however soon the reading stops.
    spread = own[((np.arange(4 * _DATES_READ) * 0.618034 + 0.5) % 1 * len(own)).astype(int)]
    slots = list(dict.fromkeys(spread.tolist()))[:_DATES_READ]
    windows = _windows(cube.grid)
    for visit in range(max(len(slots), min(_DATES_READ, len(slots) * len(windows)))):
        turn, position = divmod(visit, len(slots))
        yield slots[position], windows[(position + turn) % len(windows)]


def _windows(grid: Grid) -> list[Window]:
    if grid.height * grid.width <= (4 * _SIDE) ** 2:
        return [Window(0, 0, grid.width, grid.height)]
    height, width = min(grid.height, _SIDE), min(grid.width, _SIDE)
    return [
        Window(int((grid.width - width) * x), int((grid.height - height) * y), width, height)
        for y, x in _PLACES
    ]


def _decode(headers: dict[ProductFile, RasterHeader], everything: bool, faults: list[str]) -> int:
    """Read files to their end, to find damage inside them. Return how many were tried."""

    def decode(file: ProductFile) -> None:
        try:
            decode_to_end(file, headers[file])
        except InputError as error:
            faults.append(str(error))

    if everything:
        with progress("Decoding every file", len(headers)) as advance:
            for file in headers:
                decode(file)
                advance()
        return len(headers)
    deadline, count = time.monotonic() + _DECODING_SECONDS, 0
    for file, header in headers.items():
        size = len(header.names) * header.grid.height * header.grid.width
        if (
            size * (_JPEG2000_COST if header.is_jpeg2000 else 1) <= _SMALL
            and time.monotonic() < deadline
        ):
            decode(file)
            count += 1
    return count
