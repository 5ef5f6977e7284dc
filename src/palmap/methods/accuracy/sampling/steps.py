"""`palmap sample`."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from palmap.core.errors import InputError, format_list
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.labels.point_files import (
    has_labels,
    write_collect_earth,
    write_points,
    write_shapes,
)
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.methods.accuracy import design_file
from palmap.methods.accuracy.design_file import Design
from palmap.methods.accuracy.estimation.comparison import MILLS, OUTSIDE, PRODUCTS, region_of
from palmap.methods.accuracy.sampling import difference, drawing
from palmap.methods.accuracy.sampling.frames import Frame, open_frame
from palmap.methods.accuracy.sampling.unit_index import Inventory, with_places
from palmap.methods.accuracy.settings import SAMPLE, AccuracySettings
from palmap.report.run_page import PAGE, add_page

log = logging.getLogger(__name__)

_LABELLED = "samples.csv", "samples.gpkg"
_PRODUCTS = *_LABELLED, "collect_earth.csv", "units.gpkg", "strata.csv", design_file.NAME, PAGE
_FEW = 20  # samples in a stratum


def draw_sample(config: AccuracySettings) -> RunResult:
    config, kind = replace(config, legend=resolve_legend(config.legend)), _design(config)
    inputs = config.maps, config.legend, config.unit
    with run_folder(SAMPLE, config, _PRODUCTS) as folder:
        for path in () if config.overwrite else (folder.parent / name for name in _LABELLED):
            if has_labels(path, "reference"):
                raise InputError(
                    f"{path} holds labels, which a new sample would replace. Choose another out."
                )
        frame = (
            difference.DifferenceFrame(*inputs, config.compare)
            if kind == "difference"
            else open_frame(*inputs, config.change)
        )
        rng, inventory = np.random.default_rng(config.seed), Inventory(frame)
        strata, units, half_width = _draw(inventory, kind, config, rng)
        # In a random order, any first part of the labelling is a random sample too.
        units = with_places(frame, units.iloc[rng.permutation(len(units))].reset_index(drop=True))
        columns = ["latitude", "longitude", "stratum", *(p for p in PRODUCTS if p in units)]
        points = units[columns].set_axis(pd.RangeIndex(1, len(units) + 1, name="sample_id"))
        write_points(folder / "samples", points.reset_index().assign(reference=""))
        write_collect_earth(folder / "collect_earth.csv", points.reset_index())
        if config.unit > 1:
            write_shapes(folder / "units.gpkg", points[[]].reset_index(), _outlines(frame, units))

        strata = strata.rename(columns={"units": "size"})
        strata["samples"] = units["stratum"].value_counts().reindex(strata.index, fill_value=0)
        whole = str(Path(frame.location).expanduser().absolute())
        maps = replace(config.maps, path=whole, year=getattr(frame, "year", None) or None)
        about = maps, config.legend, config.change, strata, points.round(8), half_width
        Design(kind, config.unit, *about).write(folder)
        add_page(SAMPLE, config, folder)
        _announce(strata, kind, len(points))
    return RunResult(folder.parent)


def _design(config: AccuracySettings) -> str:
    compares = config.compare.broad or config.compare.strict or config.mills.path
    kind = config.design or ("difference" if compares else "stratified")
    if (compares and kind != "difference") or (kind == "difference" and config.change.start):
        raise InputError(
            "The compare and mills keys belong to design=difference, and the change keys to the "
            "other designs. Leave out those that you do not mean."
        )
    return kind


def _draw(
    inventory: Inventory, kind: str, config: AccuracySettings, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame, float | None]:
    """Return the strata, the units, and the half-width that the overall accuracy should have."""
    if kind == "difference":
        return *_draw_regions(inventory, config, rng), None
    return inventory.strata, *drawing.draw(inventory, config, kind, rng)


def _draw_regions(
    inventory: Inventory, config: AccuracySettings, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    strata = difference.regions(inventory.strata)
    regions = strata.drop(OUTSIDE, errors="ignore")
    size, allocation = drawing.plan(regions, config, "difference")
    groups = list(zip(regions["parts"], allocation.counts(size), strict=True))
    units = difference.with_products(drawing.at_random(inventory, groups, rng))
    units["stratum"] = units["stratum"].map(region_of)
    if not config.mills.path:
        log.warning("Without mills.path, the sample will give only user's accuracies")
        return strata, units
    near = difference.with_products(difference.around_mills(inventory.frame, config.mills, rng))
    if len(near) < config.mills.size:
        log.warning("Only %d units lie near the mills", len(near))
    return strata, pd.concat([units, near.assign(stratum=MILLS)], ignore_index=True)


def _outlines(frame: Frame, units: pd.DataFrame) -> np.ndarray:
    corners = [
        with_places(frame, units.assign(row=units["row"] + down, col=units["col"] + right))
        for down, right in ((-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5))
    ]
    return np.asarray(
        shapely.polygons(np.stack([c[["longitude", "latitude"]] for c in corners], 1))
    )


def _announce(strata: pd.DataFrame, kind: str, count: int) -> None:
    counts = (
        strata["samples"].drop(OUTSIDE, errors="ignore")
        if kind == "difference"
        else strata["samples"]
    )
    log.info(
        "%d samples: %s", count, format_list((f"{name} {n}" for name, n in counts.items()), 20)
    )
    few = counts.index[(counts < _FEW) & (counts < strata["size"][counts.index])]
    if len(few) and kind != "difference":
        log.info(
            "Under %d samples say little of %s. design=stratified allocation=minimum gives rare "
            "classes more", _FEW, format_list(few),
        )  # fmt: skip
