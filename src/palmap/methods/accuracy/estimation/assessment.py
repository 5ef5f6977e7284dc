"""Chooses the estimator that fits a sample's design, and says what the sample cannot show."""

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.limits import MAX_CLASSES
from palmap.data.labels.legends import natural_sort_key
from palmap.methods.accuracy.estimation.estimators import UNDEFINED, ErrorMatrix, Estimate, Z
from palmap.methods.accuracy.estimation.results import Assessment
from palmap.methods.accuracy.estimation.sample_file import yearly_columns

SIMPLE, POST_STRATIFIED = "simple random", "post-stratified"
OLOFSSON, STEHMAN = (
    "stratified (Olofsson 2014)",
    "strata other than the map's classes (Stehman 2014)",
)
_MOST_UNSAMPLED = 0.01  # of the area


def assess(
    samples: pd.DataFrame,
    strata: pd.DataFrame | None,
    design: str,
    post_stratify: bool = True,
    most_unsampled: float = _MOST_UNSAMPLED,
) -> Assessment:
    """Estimate accuracy and area.

    Args:
        samples: stratum, map and reference, with one spelling for each name.
        strata: size, and area_ha if it is known, by stratum. None suits only a design without any.
        most_unsampled: The share of the area whose strata may be left out for lack of samples.
    """
    if len(samples) < 2:
        raise InputError(f"{len(samples)} samples can be used, and it takes 2. Label more.")
    of_map = bool((samples["stratum"] == samples["map"]).all())
    known = list(strata.index) if strata is not None and of_map else []
    classes = known + sorted(
        {*samples["map"], *samples["reference"]} - {*known}, key=natural_sort_key
    )
    if len(classes) > 2 * MAX_CLASSES:
        raise InputError(
            f"The map and the reference have {len(classes)} classes ({format_list(classes)}), and the "
            f"limit is {2 * MAX_CLASSES}. Check their columns."
        )
    result, unsampled = Assessment(SIMPLE, len(samples)), list[str]()
    groups, sizes, population = pd.Series("", samples.index), pd.Series({"": 1.0}), None
    if strata is not None:
        areas = strata["area_ha" if "area_ha" in strata else "size"]
        if unknown := sorted(set(samples["stratum"]) - set(strata.index)):
            raise InputError(
                f"The samples have the strata {format_list(unknown)}, and sizes are known only for "
                f"{format_list(strata.index, 20)}. Check the names, and strata.path or maps.path."
            )
        counts = samples["stratum"].value_counts().reindex(strata.index, fill_value=0)
        if design == "stratified":
            result.estimator, groups = OLOFSSON if of_map else STEHMAN, samples["stratum"]
            unsampled = _unsampled(counts, areas, most_unsampled, result)
            sizes, whole = areas.drop(unsampled), strata["size"].drop(unsampled)
            if not of_map and (whole % 1 == 0).all() and (whole >= counts[whole.index]).all():
                population = whole.to_numpy()
        elif post_stratify:
            merged = _post_strata(counts, areas, result)
            result.estimator, groups = POST_STRATIFIED, samples["stratum"].map(merged)
            sizes = areas.groupby(merged).sum()
    axes = (sizes.index, groups), (classes, samples["map"]), (classes, samples["reference"])
    cells = np.zeros([len(names) for names, _ in axes], dtype=np.int64)
    np.add.at(cells, tuple(pd.Index(names).get_indexer(own) for names, own in axes), 1)
    matrix = ErrorMatrix(cells, (sizes / sizes.sum()).to_numpy(), population, of_map)
    _add_estimates(result, matrix, classes, None if strata is None else strata.drop(unsampled))
    _add_details(result, matrix, classes, strata)
    return result


def areas_by_year(
    samples: pd.DataFrame, strata: pd.DataFrame | None, design: str, post_stratify: bool
) -> pd.DataFrame | None:
    """Estimate the hectares of each year's reference classes, if the samples have any."""
    parts = []
    for column, year in yearly_columns(samples).items():
        own = samples[samples[column] != ""]
        if strata is None or "area_ha" not in strata:
            raise InputError(
                f"{column} needs the strata's hectares. Give maps.path or strata.unit_ha."
            )
        try:
            # An area depends only on the strata and the reference, so no map is needed.
            own = own.assign(reference=own[column], map=own[column])
            found = assess(own, strata, design, post_stratify).table()
        except InputError as error:
            raise InputError(f"{column}: {error}") from error
        found = found[(found["measure"] == "area_ha") & found["class"].isin(own[column])]
        parts.append(found.assign(measure=year, samples=len(own)))
    names = {"measure": "year", "estimate": "area_ha"}
    return pd.concat(parts).rename(columns=names) if parts else None


def areas_by_zone(
    samples: pd.DataFrame, strata: pd.DataFrame, mapped: pd.DataFrame, design: str
) -> pd.DataFrame:
    """Estimate the hectares of each class in each zone.

    Within a zone, a stratum's samples are a random sample of its part there. So each zone is
    assessed as a map of its own, with its own strata's areas.

    Args:
        samples: Also has the zone.
        mapped: The hectares of each stratum, with a row a zone.
    """
    rows = []
    classes = list(dict.fromkeys([*strata.index, *samples["map"], *samples["reference"]]))
    if not (of_map := (samples["stratum"] == samples["map"]).all()):
        classes = [name for name in classes if name in {*samples["map"], *samples["reference"]}]
    for zone, areas in mapped.iterrows():
        own = samples[(samples["zone"] == zone) & (samples["stratum"].map(areas) > 0)]
        found, unassessed = dict[str, Estimate](), areas.sum()
        if len(own) > 1:
            parts = pd.DataFrame({"size": np.nan, "area_ha": areas[areas > 0]})
            result = assess(own, parts, design, most_unsampled=1)
            found = {row[1]: Estimate(*row[2:4]) for row in result.rows if row[0] == "area_ha"}
            unassessed = result.details.get("unassessed", 0.0)
        for name in classes:
            value, error = found.get(name, UNDEFINED)
            shown = areas.get(name, 0.0) if of_map else np.nan
            rows.append((zone, name, shown, value, error, Z * error, len(own), unassessed))
    columns = (
        "mapped_ha",
        "area_ha",
        "standard_error",
        "ci95_half_width",
        "samples",
        "unassessed_ha",
    )
    return pd.DataFrame(rows, columns=["zone", "class", *columns])


def _unsampled(counts: pd.Series, areas: pd.Series, most: float, result: Assessment) -> list[str]:
    empty, single = (list(counts.index[counts == n]) for n in (0, 1))
    if single:
        result.notes.append(
            f"The strata {format_list(single)} have 1 sample each. They get the greatest variance that "
            "there could be, so the intervals are wide."
        )
    if empty:
        share = areas[empty].sum() / areas.sum()
        about = f"The strata {format_list(empty)} have 0 samples, and are {share:.2%} of the area"
        if share > most:
            raise InputError(
                f"{about}. Label at least 2 in each; or, if the sample was not stratified, set "
                "design=random."
            )
        result.notes.append(f"{about}. The estimates leave them out.")
        result.details["unassessed"] = float(areas[empty].sum())
    return empty


def _post_strata(counts: pd.Series, areas: pd.Series, result: Assessment) -> pd.Series:
    """Join strata with under two samples to the largest. In a random sample that adds no bias."""
    largest = areas[counts > 0].idxmax()
    if thin := [name for name in counts.index[counts < 2] if name != largest]:
        found = format_list(f"{name} ({counts[name]})" for name in thin)
        result.notes.append(
            f"For lack of samples, these strata are weighted with {largest}: {found}."
        )
    return counts.index.to_series().mask(counts < 2, largest)


def _add_estimates(
    result: Assessment, matrix: ErrorMatrix, classes: list[str], strata: pd.DataFrame | None
) -> None:
    result.add("overall_accuracy", "", matrix.overall_accuracy())
    result.add("kappa", "", matrix.kappa())
    mapped, true = matrix.counts.sum(axis=(0, 2)), matrix.counts.sum(axis=(0, 1))
    for index, name in enumerate(classes):
        found = matrix.of_class(index)
        if not mapped[index] + true[index]:
            found["area_proportion"] = UNDEFINED
        if strata is not None:
            measure, column = ("area_ha",) * 2 if "area_ha" in strata else ("area_as_size", "size")
            found[measure] = found["area_proportion"].times(strata[column].sum())
        for measure, estimate in found.items():
            result.add(measure, name, estimate)

    def note(marks: np.ndarray, text: str) -> None:
        if marks.any():
            result.notes.append(text.format(format_list(np.array(classes)[marks], 20)))

    note((mapped == 0) & (true == 0), "No estimates for {}: 0 samples have it.")
    note((mapped == 0) & (true > 0), "No user's accuracy for {}: 0 samples are mapped as it.")
    note((true == 0) & (mapped > 0), "No producer's accuracy for {}: 0 references have it.")
    note((mapped == 1) | (true == 1), "An accuracy of {} rests on 1 sample, and may be anything.")
    if not (mapped * true).any():
        raise InputError(
            f"The map has {format_list(np.array(classes)[mapped > 0])} and the reference "
            f"{format_list(np.array(classes)[true > 0])}, so no class is in both. Use the same names, "
            "or give the map's codes names with legend.codes."
        )
    if np.isnan(matrix.kappa().value):
        result.notes.append("No kappa: every sample has the same class.")
    if any(error < 1e-12 for _, _, _, error, _ in result.rows):
        result.notes.append(
            "An interval of no width means that the samples all agreed, not that the figure is "
            "certain: n samples can miss an error rate of about 3 / n."
        )


def _add_details(
    result: Assessment, matrix: ErrorMatrix, classes: list[str], strata: pd.DataFrame | None
) -> None:
    result.details["matrix"] = {
        "rows": "map",
        "classes": classes,
        "counts": matrix.counts.sum(axis=0).tolist(),
        "proportions": matrix.proportions.round(10).tolist(),
    }
    if strata is None or "area_ha" not in strata:
        result.notes.append(
            "There are no hectares: give maps.path, or strata.unit_ha with the sizes."
        )
    if strata is not None and matrix.of_map:
        areas = strata["area_ha" if "area_ha" in strata else "size"]
        result.details["mapped"] = {name: float(area) for name, area in areas.items()}
