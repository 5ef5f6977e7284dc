"""The report on prepared scenes."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.grid import Grid
from palmap.core.legend import colours_for
from palmap.data.json_files import read_json
from palmap.data.paths import existing_file
from palmap.data.rasters.geotiff import open_raster, read_downsampled
from palmap.data.tables.table import read_frame
from palmap.methods.prepare.corrections.clouds import STATES
from palmap.report.figures import add_legend, as_image, new_axes, render
from palmap.report.maps import coded_image, scale_bar
from palmap.report.page import Heading, PagePart, Picture, Pictures, Table, Text, format_number

_EDGE, _MOST_SCENES, _MOST_YEARS, _MOST_SOURCES = 480, 8, 12, 15
_COLOUR_BANDS = ("swir1", "nir", "red"), ("red", "green", "blue")


def describe(run: Path) -> list[PagePart]:
    content = read_json(existing_file(run / "qa.json", "run"))
    scenes = dict(sorted(content["scenes"].items(), key=lambda pair: pair[1]["pass"]))
    faults = [f"{name} failed. {own['reason']}" for name, own in scenes.items() if not own["pass"]]
    table = pd.DataFrame(map(_row, scenes.values()), pd.Index(list(scenes), name="Scene"))
    parts: list[PagePart] = [
        Text(f"Steps: {', '.join(content['steps'])}. qa.json has every figure."),
        *(Text(fault, "notice") for fault in (*faults, *content["unreadable"])),
        Table(table.dropna(axis=1, how="all").fillna("\N{EN DASH}")),
        *result_parts(run, content["mosaics"]),
    ]
    drawn = [name for name in scenes if (run / "checks" / f"{name}.tif").exists()]
    for name in drawn[:_MOST_SCENES]:
        parts += [Heading(name), Pictures(_pictures(run, name)), *_terrain(scenes[name])]
    if drawn[_MOST_SCENES:]:
        parts.append(Text(f"{len(drawn) - _MOST_SCENES} more scenes are not drawn.", "note"))
    return parts


def result_parts(run: Path, mosaics: dict[str, Any]) -> list[PagePart]:
    pictures = []
    for year in list(mosaics)[-_MOST_YEARS:]:
        grid, image = _in_colour(run / "mosaics" / f"{year}.tif")
        pictures.append(Picture(year, _stretched(image, image), scale_bar(grid)))
        if len(names := tuple(mosaics[year]["order"][:_MOST_SOURCES])) > 1:
            sources = read_downsampled(run / "sources" / f"{year}.tif", _EDGE)[1][1].filled(0)
            legend = dict(zip(names, colours_for(names), strict=True))
            image_of = coded_image(sources, dict(enumerate(legend.values(), 1)))
            pictures.append(Picture(f"{year}: sources", image_of, scale_bar(grid), legend))
    rows = {y: (len(own["order"]), f"{own['clear_land_share']:.1%}") for y, own in mosaics.items()}
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="Year"), ["Scenes", "Clear land"])
    return [Heading("Mosaics"), Table(table), Pictures(pictures)] if mosaics else []


def _row(scene: dict[str, Any]) -> dict[str, str | None]:
    def figure(step: str, name: str, form: str) -> str | None:
        return None if (value := scene.get(step, {}).get(name)) is None else form.format(value)

    passed = "passed" if scene.get("select", {}).get("selected", True) else "not selected"
    return {
        "Date": scene.get("date"),
        "Result": passed if scene["pass"] else "failed",
        "Land added": figure("select", "adds", "{:.0%}"),
        "Moved east, m": figure("register", "shift_east_m", "{:.1f}"),
        "Moved north, m": figure("register", "shift_north_m", "{:.1f}"),
        "RMS, pixels": figure("register", "rms_pixels", "{:.2f}"),
        "Terrain shadow": figure("terrain", "shadow_share", "{:.1%}"),
        "Clear": figure("clouds", "clear_share", "{:.1%}"),
        "F1 against QA": figure("clouds", "f1_against_quality_layer", "{:.2f}"),
    }


def _pictures(run: Path, name: str) -> list[Picture]:
    grid, before = _in_colour(run / "checks" / f"{name}.tif")
    scale, after = scale_bar(grid), None
    if (run / "scenes" / f"{name}.tif").exists():
        after = _in_colour(run / "scenes" / f"{name}.tif")[1]
    model = before if after is None or np.isnan(after).all() else after
    pictures = [Picture("Before", _stretched(before, model), scale)]
    if after is not None:
        states = read_downsampled(run / "masks" / f"{name}.tif", _EDGE)[1][0].filled(0)
        colours = dict(enumerate(colours_for(STATES), 1))
        legend = {STATES[code - 1]: colours[code] for code in np.unique(states) if code}
        pictures += [
            Picture("After, in the same colours", _stretched(after, model), scale),
            Picture("Mask", coded_image(states, colours), scale, legend),
        ]
    if (points := run / "checks" / f"{name}.csv").exists():
        pictures += _residuals(read_frame(points, ("check", "kept")))
    return pictures


def _in_colour(path: Path) -> tuple[Grid, np.ndarray]:
    with open_raster(path) as dataset:
        names = tuple(dataset.descriptions)
    grid, values = read_downsampled(path, _EDGE)
    own = next((b for b in _COLOUR_BANDS if set(b) <= set(names)), (*names[:3], *names[:1] * 2)[:3])
    return grid, values[[names.index(name) for name in own]].filled(np.nan)


def _stretched(image: np.ndarray, model: np.ndarray) -> str:
    """Draw three bands between the 1st and the 99th percentile of those of the `model`."""
    seen = model[:, ~np.isnan(model).any(axis=0)]
    low, high = np.percentile(seen, [1, 99], axis=1)[..., None, None] if seen.size else (0, 1)
    colours = np.nan_to_num((image - low) / np.maximum(high - low, 1e-9)).clip(0, 1) ** 0.8
    layers = np.concatenate([colours, ~np.isnan(image[:1])])
    return as_image((np.moveaxis(layers, 0, -1) * 255).astype(np.uint8))


def _residuals(points: pd.DataFrame) -> list[Picture]:
    kept, check = (points[name].str.lower() == "true" for name in ("kept", "check"))
    kinds = {"control": (kept & ~check, "#0072b2"), "check": (kept & check, "#d55e00")}
    places, spread, marks = new_axes(4.6), new_axes(4.6), []
    east, north = points["residual_east_m"], points["residual_north_m"]
    reach = max(np.hypot(east, north)[kept].max() if kept.any() else 0, 0.01)
    for own, colour in kinds.values():
        marks.append(places.scatter(points["longitude"][own], points["latitude"][own], 10, colour))
        arrows = points["longitude"][own], points["latitude"][own], east[own], north[own]
        if own.any():
            places.quiver(*arrows, color=colour, scale=12 * reach, width=0.004)
        spread.scatter(east[own], north[own], 14, colour)
    marks.append(
        places.scatter(
            points["longitude"][~kept], points["latitude"][~kept], 14, "#777777", marker="x"
        )
    )
    places.set(aspect="equal", xticks=[], yticks=[])
    limits = -1.1 * reach, 1.1 * reach
    spread.set(aspect="equal", xlabel="east, m", ylabel="north, m", xlim=limits, ylim=limits)
    add_legend(places, marks, [*kinds, "rejected"])
    add_legend(spread, marks[:2], kinds)
    return [
        Picture("Points, and their residuals", render(places)),
        Picture("Residuals", render(spread)),
    ]


def _terrain(scene: dict[str, Any]) -> list[PagePart]:
    if not (bands := scene.get("terrain", {}).get("bands")):
        return []
    table = pd.DataFrame(bands).map(
        lambda n: n if isinstance(n, str) else format_number(n, "{:.2f}")
    )
    rows = ["c", "Source of c", "Correlation with illumination before", "and after"]
    return [Table(table.set_axis(rows), "Terrain correction")]
