"""The trained model as the keys of `predict` set it up, and its choice of a smoother."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError
from palmap.data.paths import existing_file, require_setting
from palmap.methods.landcover.outputs.coding import ClassCoding
from palmap.methods.landcover.post_processing import PostProcessing
from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.sieve.passes import classes_to_sieve
from palmap.models.checkpoint import load_model
from palmap.models.history.file import HISTORY_FILE, write_history_model
from palmap.models.history.model import HistoryModel
from palmap.models.hmm import Hmm
from palmap.models.hmm_file import read_hmm_for_codes, write_hmm
from palmap.models.palm import Palm


def load_configured_model(settings: LandCoverSettings) -> Palm:
    """Load `checkpoint` without the stages that are switched off, and with any given HMM."""
    location = require_setting(settings.checkpoint, "checkpoint", "a trained model/ folder")
    model = load_model(location)
    year_start = model.features.calendar.year_start
    if settings.data.year_start not in (None, year_start):
        raise InputError(
            f"data.year_start={settings.data.year_start}, but the model's years start in month "
            f"{year_start}. Leave it out, or train a model with that start."
        )
    model.features.checks_scale = settings.data.check_scale
    _choose_spatial(model, settings)
    if not settings.filter.enabled:
        model.filter = None
    if not settings.species.enabled:
        model.species = None
    if not settings.hmm.enabled:
        model.hmm = None
    if settings.hmm.path:
        hmm_path = existing_file(settings.hmm.path, "hmm.path")
        model.hmm = read_hmm_for_codes(hmm_path, model.legend.codes)
        model.hmm_tuned = True
    if settings.crf.in_use and (model.crf is None or settings.hmm.path):
        problem = "hmm.path asks for an HMM" if model.crf else f"{settings.checkpoint} has none"
        raise InputError(
            f"The crf keys ask for a CRF, but {problem}. Leave them out, or use a model that was "
            "trained with crf.enabled=true, without hmm.path."
        )
    if model.crf is not None:
        model.crf.forbid(settings.crf.forbidden, model.legend.classes)
    asks_for_another = uses_crf(model, settings) or settings.hmm.path or not settings.hmm.enabled
    if asks_for_another or not settings.history.enabled:
        model.history = None
    return model


def _choose_spatial(model: Palm, settings: LandCoverSettings) -> None:
    """Drop the spatial decoder if it is switched off, or refuse keys that do not suit the model."""
    if settings.spatial.enabled is False:
        model.spatial = None
    if settings.spatial.enabled and model.spatial is None:
        raise InputError(
            f"spatial.enabled asks for a spatial model, and {settings.checkpoint} is none. Leave "
            "it out, or use a model that was trained with experiment=spatial."
        )
    if model.spatial and settings.precision != "float32":
        raise InputError(f"precision={settings.precision}: a spatial model runs only in float32.")


def uses_crf(model: Palm, settings: LandCoverSettings) -> bool:
    """Tell whether the model's CRF decodes the years, in place of its HMM."""
    return model.crf is not None and settings.crf.enabled is not False and not settings.hmm.path


def tunes_hmm(model: Palm, settings: LandCoverSettings) -> bool:
    """Tell whether the HMM is tuned on the input: by default, only if training could not."""
    if settings.hmm.fit is None:
        return not model.hmm_tuned
    return settings.hmm.fit


def tunes_history(model: Palm, settings: LandCoverSettings) -> bool:
    """Tell the same of the model of histories, which also follows `hmm.fit`."""
    if model.history is None:
        return False
    return not model.history.tuned if settings.hmm.fit is None else settings.hmm.fit


def tune_and_save_history(
    model: Palm,
    probabilities: np.ndarray,
    canopy: np.ndarray,
    settings: LandCoverSettings,
    folder: Path,
) -> HistoryModel:
    """Return the model of histories, tuned first if it needs that, and write it as history.json.

    Args:
        model: Has the model of histories to start from.
        probabilities, canopy: The records of some of the input's pixels, as `HistoryDecoder` takes
            them.
        settings: Say whether and how to tune.
        folder: The run's staging folder.
    """
    places = np.flatnonzero((~np.isnan(probabilities[:, 0])).sum(axis=0) > 1)
    if tunes_history(model, settings) and len(places):
        # These bring Lightning.
        from palmap.training.data_modules.records import YearlyRecords
        from palmap.training.stages.history import tune_history

        records = YearlyRecords(probabilities[..., places], canopy[:, places])
        tune_history(model, records, settings.history)
    assert model.history is not None
    write_history_model(folder / HISTORY_FILE, model.history)
    return model.history


def tune_and_save_hmm(
    model: Palm, symbols: np.ndarray, settings: LandCoverSettings, folder: Path
) -> Hmm | None:
    """Return the HMM to decode with, tuned first if it needs that, and write it as hmm.json.

    Args:
        model: Has the HMM to start from.
        symbols: (year, pixel) uint8 votes of the input; MISSING where a year is unobserved.
        settings: Its `hmm` says whether and how to tune.
        folder: The run's staging folder.

    Returns:
        None if no HMM is used, not even for a stage beside the CRF's maps.
    """
    hmm = model.hmm
    if hmm is None or (uses_crf(model, settings) and not settings.keep_stages):
        return None
    if tunes_hmm(model, settings):
        from palmap.training.stages.hmm import tune_hmm  # it brings Lightning

        hmm = tune_hmm(hmm, symbols, settings.hmm) or hmm
    write_hmm(folder / "hmm.json", hmm, model.legend.codes)
    return hmm


def plan_post_processing(model: Palm, settings: LandCoverSettings) -> PostProcessing:
    """Return what is to follow a model's votes. The smoothers are not yet tuned."""
    legend = model.legend
    smoother = model.crf if uses_crf(model, settings) else model.history or model.hmm
    unused = (other for other in (model.hmm, model.crf) if other and other is not smoother)
    return PostProcessing(
        class_count=len(legend.classes),
        smoother=smoother,
        sieved_classes=classes_to_sieve(
            legend.codes, legend.classes, legend.sieved, settings.sieve
        ),
        sieve=replace(settings.sieve, keep_growing=True) if model.history else settings.sieve,
        crf=settings.crf,
        history=settings.history,
        compared_smoothers=tuple(unused) if settings.keep_stages else (),
        keep_stages=settings.keep_stages,
    )


def model_coding(model: Palm) -> ClassCoding:
    """Return how a model's classes are written: as codes from 1, with 0 for nodata."""
    legend = model.legend
    return ClassCoding(
        legend=dict(enumerate(legend.classes, 1)),
        plantation=legend.plantation_index,
        species=legend.species if model.species else (),
        year_start=model.features.calendar.year_start,
    )


def nothing_observed_error(settings: LandCoverSettings) -> InputError:
    """Return the error for an input in which the model finds nothing to classify."""
    return InputError(
        f"data.path: {settings.data.path} has no pixel with a valid observation in every band. "
        "Look at it with `palmap inspect`."
    )
