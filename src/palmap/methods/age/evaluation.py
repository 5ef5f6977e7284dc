"""Writes age.json: the calibrated model, its accuracy, and its sensitivity to errors.

The accuracy follows section 2.4 of Chen and others, and the two experiments their section 3.2.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.data.json_files import write_json
from palmap.methods.age.calibration import CalibrationSet
from palmap.methods.age.dating import TOO_FEW_YEARS, StandAgeModel
from palmap.methods.age.growth_curves import MAX_FIT_YEARS, fit_curves
from palmap.methods.age.likelihood import LikelihoodParameters
from palmap.methods.age.ndvi import NdviSeries
from palmap.methods.age.references import ReferenceStands
from palmap.methods.age.settings import AgeSettings, GrowthSettings

FORMAT_VERSION = 1

_EXAMPLE_COUNT = 6
_EXAMPLE_CANDIDATES = 20_000  # pixels that are dated to choose the examples from

_AGES = np.arange(1, MAX_FIT_YEARS + 1)
_MEAN_CURVE = 0.23 * np.log(_AGES) + 0.31  # the paper's
_ERROR_PERCENTS = np.arange(5, 31, 5)
_FALSE_LOW_AGES = np.array([2, 4, 6, 8])
_FALSE_LOW_NDVI = 0.2


def write_evaluation(
    path: Path, model: StandAgeModel, calibration_set: CalibrationSet, settings: AgeSettings
) -> None:
    """Evaluate a model, and write all that the report shows of it.

    Args:
        path: The JSON file to write.
        model: The calibrated model.
        calibration_set: Its held-out references give the accuracy, and its sample the examples.
        settings: Gives the method's name and the seed.
    """
    references = calibration_set.references
    evaluation = {
        "format_version": FORMAT_VERSION,
        "method": settings.method,
        "years": calibration_set.years,
        "species": _describe_species(model, calibration_set.species_names),
        "validation": _validate(model, references) if references else None,
        "examples": _example_trajectories(model, calibration_set.sample),
        "errors": _sensitivity_to_errors(settings.seed),
        "false_lows": _sensitivity_to_false_lows(),
    }
    if dating := model.canopy_dating:
        evaluation["canopy"] = {
            "index": dating.model.index and dating.model.index.name,
            "closed_canopy": round(dating.model.closed_canopy, 4),
            "shifts": dating.shifts.astype(float).round(4).tolist(),
        }
    write_json(path, evaluation)


def _describe_species(model: StandAgeModel, names: Sequence[str]) -> list[dict[str, Any]]:
    descriptions = []
    for species, name in enumerate(names):
        description = {"name": name, **model.ranges[species]._asdict()}
        if model.uses_likelihood:
            description |= model.parameters[species]._asdict()
        descriptions.append(description)
    return descriptions


def _validate(model: StandAgeModel, references: ReferenceStands) -> dict[str, Any] | None:
    """Return the accuracy at the held-out points, or None if none has enough years."""
    ages = model.date_stands(references.series)
    scored = references.held_out & (ages.status != TOO_FEW_YEARS)
    if not scored.any():
        return None
    true_year = references.planting_year[scored]
    mapped_year = ages.planting_year[scored]
    has_both = (true_year > 0) & (mapped_year > 0)
    return {
        "points": len(true_year),
        **_detection_accuracy(true_year > 0, mapped_year > 0),
        **_age_accuracy(true_year[has_both], mapped_year[has_both], model.years[-1]),
    }


def _detection_accuracy(is_planted: np.ndarray, is_mapped: np.ndarray) -> dict[str, Any]:
    """Return the error matrix of planted against not planted, its accuracy and its kappa."""
    counts = np.array(
        [
            [np.sum(is_mapped & is_planted), np.sum(is_mapped & ~is_planted)],
            [np.sum(~is_mapped & is_planted), np.sum(~is_mapped & ~is_planted)],
        ]
    )
    agreement = counts.trace() / len(is_planted)
    expected = counts.sum(axis=0) @ counts.sum(axis=1) / len(is_planted) ** 2
    return {
        "matrix": {"rows": "map", "classes": ["planted", "not planted"], "counts": counts.tolist()},
        "overall_accuracy": float(agreement),
        "kappa": float((agreement - expected) / (1 - expected)) if expected < 1 else None,
    }


def _age_accuracy(true_year: np.ndarray, mapped_year: np.ndarray, last_year: int) -> dict[str, Any]:
    """Return the RMSE, R² and bias of the age, at points where both sources show a stand."""
    true_age = last_year + 1 - true_year
    age_errors = true_year - mapped_year
    age_variance = true_age.var() if len(true_age) else 0
    errors_by_age = pd.Series(age_errors).groupby(true_age).agg(["size", "mean"])
    return {
        "rmse_years": float(np.sqrt(np.mean(age_errors**2))) if len(age_errors) else None,
        "r2": float(1 - np.mean(age_errors**2) / age_variance) if age_variance else None,
        "bias_by_age": [
            {"age": int(age), "stands": int(stand_count), "bias_years": bias}
            for age, stand_count, bias in errors_by_age.itertuples()
        ],
    }


def _example_trajectories(model: StandAgeModel, sample: NdviSeries) -> list[dict[str, Any]]:
    """Return the NDVI and the curve of a few stands of different ages, and of a pixel without."""
    candidates = sample.take(slice(_EXAMPLE_CANDIDATES))
    ages = pd.DataFrame(model.date_stands(candidates)._asdict())
    ages = ages[ages["status"] != TOO_FEW_YEARS]
    one_per_year = ages.drop_duplicates("planting_year").sort_values("planting_year")
    evenly_spaced = np.linspace(0, len(one_per_year) - 1, _EXAMPLE_COUNT).round().astype(int)
    rows = np.unique(evenly_spaced)[: len(one_per_year)]
    examples = one_per_year.iloc[rows][["planting_year", "a", "b", "r2"]]
    examples = examples.assign(ndvi=list(candidates.ndvi[:, examples.index].T))
    # pandas' JSON rounds the numbers, and turns NaN into null.
    return list(json.loads(examples.to_json(orient="records", double_precision=4)))


def _sensitivity_to_errors(seed: int) -> dict[str, list[float]]:
    """Move each year of the mean curve up or down by some percent, the same way at every size."""
    signs = np.random.default_rng(seed).permutation(np.arange(MAX_FIT_YEARS) % 2 * 2 - 1)
    ndvi = _MEAN_CURVE * (1 + np.outer(_ERROR_PERCENTS / 100, signs))
    return _run_trials({"error_percent": _ERROR_PERCENTS}, ndvi, starts=np.zeros(len(ndvi)))


def _sensitivity_to_false_lows() -> dict[str, list[float]]:
    """Lower one year of the mean curve, and fit from there as if it were the planting year."""
    ndvi = np.where(_FALSE_LOW_AGES[:, None] == _AGES, _FALSE_LOW_NDVI, _MEAN_CURVE)
    return _run_trials({"low_at_age": _FALSE_LOW_AGES}, ndvi, starts=_FALSE_LOW_AGES - 1)


def _run_trials(
    conditions: Mapping[str, np.ndarray], ndvi: np.ndarray, starts: np.ndarray
) -> dict[str, list[float]]:
    """Return, by column, each trial's condition, its fitted curve and its age by either method."""
    curves = fit_curves(ndvi, starts, robust=False)
    trials = pd.DataFrame({**conditions, **curves._asdict()})
    series = NdviSeries(ndvi.T, species=np.zeros(len(ndvi)))
    defaults = GrowthSettings()
    for method, parameters in (("published", []), ("likelihood", [LikelihoodParameters()])):
        model = StandAgeModel(_AGES.tolist(), defaults, [defaults.ranges("")], parameters)
        trials[f"age_{method}"] = model.date_stands(series).age
    return dict(trials.astype(float).round(4).to_dict("list"))
