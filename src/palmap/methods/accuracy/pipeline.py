"""`palmap assess`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.settings import LegendSettings, MapSettings
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.methods.accuracy.design_file import Design, find_design, read_strata
from palmap.methods.accuracy.estimation import results
from palmap.methods.accuracy.estimation.assessment import areas_by_year, areas_by_zone, assess
from palmap.methods.accuracy.estimation.comparison import PRODUCTS, compare
from palmap.methods.accuracy.estimation.sample_file import read_sample, spelt_alike, usable
from palmap.methods.accuracy.settings import ASSESS, AccuracySettings
from palmap.report.run_page import PAGE, add_page

log = logging.getLogger(__name__)


class _Survey(NamedTuple):
    """The samples, with all that is known of the map that they were drawn from.

    Attributes:
        faults: The rows that cannot be used, by the reason.
        zones: The hectares of each stratum, with a row a zone.
    """

    samples: pd.DataFrame
    strata: pd.DataFrame | None
    faults: dict[str, pd.Series]
    zones: pd.DataFrame | None = None


def assess_sample(config: AccuracySettings) -> RunResult:
    config = replace(config, legend=resolve_legend(config.legend))
    with run_folder(ASSESS, config, (*results.FILES, PAGE)) as folder:
        result = _assess(config)
        result.write(folder)
        add_page(ASSESS, config, folder)
        if result.left_out:
            log.warning(
                "Left out: %s", format_list(f"{n} {why}" for why, n in result.left_out.items())
            )
        for note in result.notes:
            log.warning("%s", note)
        log.info("%d samples; estimator: %s", result.samples, result.estimator)
        for measure, name, value, _, half_width in result.rows:
            if measure in ("overall_accuracy", "area_ha") and not np.isnan(value):
                form = "{:,.1f} ± {:,.1f}" if measure == "area_ha" else "{:.3f} ± {:.3f}"
                log.info("%s: %s", f"{measure} {name}".strip(), form.format(value, half_width))
    return RunResult(folder.parent)


def _assess(config: AccuracySettings) -> results.Assessment:
    samples, absent = read_sample(config.samples, config.data), 0
    strata, kind = read_strata(config.strata) if config.strata.path else (None, None)
    if design := find_design(samples, config.samples.path, config.strata.path):
        absent = len(design.points.index.difference(samples["sample_id"]))
        samples, kind = _completed(samples, design, config), design.kind
        strata = design.strata if strata is None else strata
        if config.legend == LegendSettings():
            config = replace(config, legend=design.legend)
    if config.design and kind and config.design != kind:
        raise InputError(
            f"design={config.design}, but the sample was drawn as {kind}. Leave it out."
        )
    kind = kind or config.design or "stratified"
    survey = _Survey(samples, strata, {})
    if kind == "difference" and config.zones.path:
        raise InputError("A comparison of maps has no areas by zone. Leave zones.path out.")
    if kind != "difference" and (config.maps.path or config.zones.path):
        survey = _with_map(survey, design, config)
    if survey.strata is None and kind in ("stratified", "difference"):
        raise InputError(
            "The strata's sizes are not known. Give strata.path or maps.path; or, if the sample "
            "had no strata, set design=random."
        )
    result = _estimate(survey, kind, config)
    if design and design.maps.year and not (config.maps.path or config.maps.year):
        result.details["year"] = design.maps.year
    result.left_out |= {"drawn, but not in the table": absent} if absent else {}
    return result


def _estimate(survey: _Survey, kind: str, config: AccuracySettings) -> results.Assessment:
    samples, strata, faults, zones = survey
    if kind != "difference":
        samples = samples.assign(
            stratum=samples["stratum"].mask(samples["stratum"] == "", samples["map"])
        )
        faults = faults | {"without a map class": samples["map"] == ""}
        if (samples["map"] == "").all() and not config.maps.path:
            raise InputError(
                f"{config.samples.path} has no column map. Add it, or give places and maps.path."
            )
    samples, left_out = usable(spelt_alike(samples, strata, config.legend), faults)
    if len(samples) < 2:
        reasons = (
            format_list(f"{count} {reason}" for reason, count in left_out.items()) or "no more"
        )
        raise InputError(
            f"{config.samples.path} has {len(samples)} usable samples, and {reasons}. Fill in the "
            "column reference, and check the coordinates."
        )
    if kind == "difference" and strata is not None:
        sizes = strata["area_ha" if "area_ha" in strata else "size"].to_dict()
        result = compare(samples, sizes, config.compare.classes)
    else:
        result = assess(samples, strata, kind, config.post_stratify)
        result.yearly = areas_by_year(samples, strata, kind, config.post_stratify)
    if kind == "systematic":
        result.notes.append(
            "A lattice has no variance of its own: these intervals tend to be wide."
        )
    if zones is not None and strata is not None:
        result.zones = areas_by_zone(samples, strata, zones, kind)
        if thin := list(result.zones.query("unassessed_ha > 0")["zone"].unique()):
            result.notes.append(
                f"{len(thin)} zones lack samples in some or all strata ({format_list(thin)}). Their "
                "areas leave out the unassessed_ha of zones.csv."
            )
    result.left_out = left_out
    return result


def _completed(samples: pd.DataFrame, design: Design, config: AccuracySettings) -> pd.DataFrame:
    """Fill in what a tool such as Collect Earth does not hand back."""
    drawn = design.points.reindex(samples["sample_id"]).set_axis(samples.index)
    samples = samples.fillna(drawn[["longitude", "latitude"]])
    own_map = design.kind == "difference" or not config.maps.path
    for column in drawn.columns.intersection(["stratum", *PRODUCTS] if own_map else ["stratum"]):
        samples[column] = samples[column].mask(samples[column] == "", drawn[column].fillna(""))
    return samples


def _with_map(survey: _Survey, design: Design | None, config: AccuracySettings) -> _Survey:
    """Read the map: its classes under the samples, and the areas of its strata."""
    # A table alone is assessed before these are imported.
    from palmap.data.labels.zones import read_zones
    from palmap.methods.accuracy.sampling.frames import open_frame
    from palmap.methods.accuracy.sampling.unit_index import Inventory, strata_at, units_under

    (samples, strata, faults, _), maps, unit, change = (
        survey,
        config.maps,
        config.unit,
        config.change,
    )
    if design:
        unit, change = design.unit, change if change.start else design.change
        given = {key: value for key, value in vars(maps).items() if value is not None}
        same = maps.path is None or _same_file(maps, design.maps)
        maps = replace(design.maps, **given) if same else maps
    zones, frame = read_zones(config.zones), open_frame(maps, config.legend, unit, change)
    x, y = samples["longitude"].to_numpy(), samples["latitude"].to_numpy()
    placed = ~np.isnan(x + y)
    if strata is None:
        inventory = Inventory(frame)
        strata = inventory.strata.rename(columns={"units": "size"})
    elif zones:
        drawn_from = (
            open_frame(design.maps, design.legend, unit, design.change) if design else frame
        )
        inventory = Inventory(drawn_from)
    if config.maps.path and placed.any():
        units = units_under(frame, x, y)
        read, off = pd.Series(strata_at(frame, units)), placed & (units["tile"] < 0)
        faults = {"off the map": off, "on nodata": placed & ~off & (read == "")}
        samples = _with_classes(samples, read, strata, config)
    elif not placed.any() and (zones or (samples["map"] == "").all()):
        raise InputError(f"{config.samples.path} has no longitude and latitude. Add them.")
    if zones is None:
        return _Survey(samples, strata, faults)
    if set(map(name_key, strata.index)) != set(map(name_key, inventory.strata.index)):
        raise InputError(
            f"Areas by zone need the map of the strata ({format_list(strata.index)}), and "
            f"{inventory.frame.location} has {format_list(inventory.strata.index)}."
        )
    names = {name_key(name): name for name in strata.index}
    areas = inventory.by_zone(zones).rename(columns=lambda name: names[name_key(name)])
    if not areas.to_numpy().any():
        raise InputError(f"zones.path: no zone of {config.zones.path} lies on the map.")
    zone = np.array([*zones.names, ""], dtype=object)[zones.index_at(x, y)]
    return _Survey(samples.assign(zone=zone), strata, faults, areas)


def _same_file(one: MapSettings, other: MapSettings) -> bool:
    return len({Path(str(maps.path)).expanduser().resolve() for maps in (one, other)}) == 1


def _with_classes(
    samples: pd.DataFrame, read: pd.Series, strata: pd.DataFrame, config: AccuracySettings
) -> pd.DataFrame:
    """Take the map's class where the table has none."""
    theirs, ours = (
        spelt_alike(table, strata, config.legend)["map"].map(name_key)
        for table in (samples, samples.assign(map=read))
    )
    if differing := int(((theirs != ours) & (theirs != "") & (ours != "")).sum()):
        log.warning(
            "In %d rows the column map differs from %s. The column counts: to assess that map, "
            "remove it", differing, config.maps.path,
        )  # fmt: skip
    return samples.assign(map=samples["map"].mask(samples["map"] == "", read))
