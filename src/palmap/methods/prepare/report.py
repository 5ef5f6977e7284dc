"""The report on prepared scenes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.grid import Grid
from palmap.core.legend import colours_for
from palmap.data.json_files import read_json
from palmap.data.paths import existing_file
from palmap.data.rasters.opening import open_raster, read_downsampled
from palmap.data.tables.table import read_output_table
from palmap.methods.prepare import mask_classes, output_files
from palmap.methods.prepare.qa import QaRecord, is_selected
from palmap.report.figures import add_legend, encode_figure, encode_pixels, new_axes
from palmap.report.maps import code_map_image, scale_bar
from palmap.report.page import Gallery, Heading, PagePart, Paragraph, Picture, Table, format_number

_PICTURE_EDGE = 480
_MAX_SCENES = 8
_MAX_YEARS = 12
_MAX_SOURCES = 15
_COLOUR_COMPOSITES = ("swir1", "nir", "red"), ("red", "green", "blue")
_STRETCH_PERCENTILES = 1, 99
_GAMMA = 0.8
_PLOT_INCHES = 4.6
_CONTROL_COLOUR = "#0072b2"
_CHECK_COLOUR = "#d55e00"
_REJECTED_COLOUR = "#777777"
# The columns of the scenes' table: the step that has each figure, its key there, and its format.
_FIGURE_COLUMNS = {
    "Land added": ("select", "adds", "{:.0%}"),
    "Moved east, m": ("register", "shift_east_m", "{:.1f}"),
    "Moved north, m": ("register", "shift_north_m", "{:.1f}"),
    "RMS, pixels": ("register", "rms_pixels", "{:.2f}"),
    "Terrain shadow": ("terrain", "shadow_share", "{:.1%}"),
    "Clear": ("clouds", "clear_share", "{:.1%}"),
    "F1 against QA": ("clouds", "f1_against_quality_layer", "{:.2f}"),
}


def describe(run: Path) -> list[PagePart]:
    """Return the page of a run's folder: a table of the scenes, the mosaics, and each scene."""
    qa = read_json(existing_file(run / output_files.QA, "run"))
    failed_first = sorted(qa["scenes"], key=lambda name: qa["scenes"][name]["pass"])
    scenes = {name: qa["scenes"][name] for name in failed_first}
    failures = [
        f"{name} failed. {record['reason']}"
        for name, record in scenes.items()
        if not record["pass"]
    ]
    page: list[PagePart] = [
        Paragraph(f"Steps: {', '.join(qa['steps'])}. qa.json has every figure.")
    ]
    page += [Paragraph(message, "notice") for message in (*failures, *qa["unreadable"])]
    page.append(_scenes_table(scenes))
    if qa["mosaics"]:
        page += _mosaics_section(run, qa["mosaics"])

    drawable = [name for name in scenes if _scene_file(run, output_files.PREVIEW, name).exists()]
    for name in drawable[:_MAX_SCENES]:
        page += [Heading(name), Gallery(_scene_pictures(run, name))]
        if terrain_fits := scenes[name].get("terrain", {}).get("bands"):
            page.append(_terrain_table(terrain_fits))
    if len(drawable) > _MAX_SCENES:
        page.append(Paragraph(f"{len(drawable) - _MAX_SCENES} more scenes are not drawn.", "note"))
    return page


def _scenes_table(scenes: Mapping[str, QaRecord]) -> Table:
    rows = [_scene_row(record) for record in scenes.values()]
    table = pd.DataFrame(rows, pd.Index(list(scenes), name="Scene"))
    return Table(table.dropna(axis=1, how="all").fillna("\N{EN DASH}"))


def _scene_row(record: QaRecord) -> dict[str, str | None]:
    if not record["pass"]:
        verdict = "failed"
    elif is_selected(record):
        verdict = "passed"
    else:
        verdict = "not selected"
    row = {"Date": record.get("date"), "Result": verdict}
    for column, (step, key, template) in _FIGURE_COLUMNS.items():
        figure = record.get(step, {}).get(key)
        row[column] = None if figure is None else template.format(figure)
    return row


def _terrain_table(fits_by_band: Mapping[str, QaRecord]) -> Table:
    table = pd.DataFrame(fits_by_band).map(
        lambda cell: cell if isinstance(cell, str) else format_number(cell, "{:.2f}")
    )
    row_names = ["c", "Source of c", "Correlation with illumination before", "and after"]
    return Table(table.set_axis(row_names), "Terrain correction")


def _mosaics_section(run: Path, mosaics: Mapping[str, QaRecord]) -> list[PagePart]:
    pictures = []
    for year in list(mosaics)[-_MAX_YEARS:]:
        grid, composite = _read_composite(_mosaic_file(run, output_files.MOSAIC, year))
        pictures.append(Picture(year, _draw_composite(composite, composite), scale_bar(grid)))
        scene_names = mosaics[year]["order"][:_MAX_SOURCES]
        if len(scene_names) > 1:
            pictures.append(_sources_picture(run, year, scene_names, grid))
    rows = [
        (len(record["order"]), f"{record['clear_land_share']:.1%}") for record in mosaics.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(mosaics), name="Year"), ["Scenes", "Clear land"])
    return [Heading("Mosaics"), Table(table), Gallery(pictures)]


def _sources_picture(run: Path, year: str, scene_names: Sequence[str], grid: Grid) -> Picture:
    path = _mosaic_file(run, output_files.SOURCES, year)
    _, (_dates, scene_numbers) = read_downsampled(path, _PICTURE_EDGE)
    colours = colours_for(tuple(scene_names))
    image = code_map_image(scene_numbers.filled(0), dict(enumerate(colours, 1)))
    legend = dict(zip(scene_names, colours, strict=True))
    return Picture(f"{year}: sources", image, scale_bar(grid), legend)


def _scene_pictures(run: Path, name: str) -> list[Picture]:
    grid, before = _read_composite(_scene_file(run, output_files.PREVIEW, name))
    scale = scale_bar(grid)
    scene_path = _scene_file(run, output_files.SCENE, name)
    if scene_path.exists():
        _, after = _read_composite(scene_path)
        stretch_by = before if np.isnan(after).all() else after
        pictures = [
            Picture("Before", _draw_composite(before, stretch_by), scale),
            Picture("After, in the same colours", _draw_composite(after, stretch_by), scale),
            _mask_picture(_scene_file(run, output_files.MASK, name), grid),
        ]
    else:
        pictures = [Picture("Before", _draw_composite(before, before), scale)]
    points_path = _scene_file(run, output_files.CONTROL_POINTS, name)
    if points_path.exists():
        pictures += _residual_plots(read_output_table(points_path, ("check", "kept")))
    return pictures


def _mask_picture(path: Path, grid: Grid) -> Picture:
    _, layers = read_downsampled(path, _PICTURE_EDGE)
    codes = layers[0].filled(0)
    colours = mask_classes.COLOUR_BY_CODE
    legend = {mask_classes.NAME_BY_CODE[code]: colours[code] for code in np.unique(codes) if code}
    return Picture("Mask", code_map_image(codes, colours), scale_bar(grid), legend)


def _read_composite(path: Path) -> tuple[Grid, np.ndarray]:
    """Return a small grid over a raster, and on it the (3, y, x) bands to draw in colour."""
    with open_raster(path) as dataset:
        names = list(dataset.descriptions)
    grid, values = read_downsampled(path, _PICTURE_EDGE)
    first_three = (*names, names[0], names[0])[:3]
    composites = (bands for bands in _COLOUR_COMPOSITES if set(bands) <= set(names))
    bands = next(composites, first_three)
    return grid, values[[names.index(band) for band in bands]].filled(np.nan)


def _draw_composite(composite: np.ndarray, stretch_by: np.ndarray) -> str:
    """Draw three bands, stretched between percentiles of the bands of `stretch_by`."""
    valid_pixels = stretch_by[:, ~np.isnan(stretch_by).any(axis=0)]
    low, high = 0, 1
    if valid_pixels.size:
        low, high = np.percentile(valid_pixels, _STRETCH_PERCENTILES, axis=1)[..., None, None]
    rgb = np.nan_to_num((composite - low) / np.maximum(high - low, 1e-9)).clip(0, 1) ** _GAMMA
    rgba = np.concatenate([rgb, ~np.isnan(composite[:1])])
    return encode_pixels((np.moveaxis(rgba, 0, -1) * 255).astype(np.uint8))


def _residual_plots(points: pd.DataFrame) -> list[Picture]:
    """Draw a map of the control and check points, and a scatter plot of their residuals."""
    accepted = points["kept"].str.lower() == "true"
    is_check = points["check"].str.lower() == "true"
    residuals_m = np.hypot(points["residual_east_m"], points["residual_north_m"])
    largest_m = max(residuals_m[accepted].max() if accepted.any() else 0, 0.01)
    groups = {
        "control": (points[accepted & ~is_check], _CONTROL_COLOUR),
        "check": (points[accepted & is_check], _CHECK_COLOUR),
    }

    map_axes = new_axes(_PLOT_INCHES)
    residual_axes = new_axes(_PLOT_INCHES)
    markers = []
    for group, colour in groups.values():
        x, y = group["longitude"], group["latitude"]
        east_m, north_m = group["residual_east_m"], group["residual_north_m"]
        markers.append(map_axes.scatter(x, y, 10, colour))
        if len(group):
            map_axes.quiver(x, y, east_m, north_m, color=colour, scale=12 * largest_m, width=0.004)
        residual_axes.scatter(east_m, north_m, 14, colour)
    rejected = points[~accepted]
    rejected_marker = map_axes.scatter(
        rejected["longitude"], rejected["latitude"], 14, _REJECTED_COLOUR, marker="x"
    )

    map_axes.set(aspect="equal", xticks=[], yticks=[])
    limits = -1.1 * largest_m, 1.1 * largest_m
    residual_axes.set(aspect="equal", xlabel="east, m", ylabel="north, m", xlim=limits, ylim=limits)
    add_legend(map_axes, [*markers, rejected_marker], [*groups, "rejected"])
    add_legend(residual_axes, markers, groups)
    return [
        Picture("Points, and their residuals", encode_figure(map_axes)),
        Picture("Residuals", encode_figure(residual_axes)),
    ]


def _scene_file(run: Path, kind: str, name: str) -> Path:
    return run / output_files.SCENE_FILES[kind].format(name)


def _mosaic_file(run: Path, kind: str, year: str) -> Path:
    return run / output_files.MOSAIC_FILES[kind].format(year)
