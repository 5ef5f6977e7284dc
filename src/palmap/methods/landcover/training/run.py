"""`palmap train`."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from palmap.core.errors import InputError, format_list
from palmap.data.fingerprint import digest_of
from palmap.data.json_files import write_json
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.labels.legends import build_legend
from palmap.data.samples.cache import content_digest, extract_to_cache, load_samples
from palmap.data.samples.training_set import SampleRequest, TrainingSet
from palmap.data.tables.table import write_table
from palmap.data.value_checks import value_problems
from palmap.engine.result import RunResult
from palmap.engine.run_folder import default_output_folder, run_folder, run_identity
from palmap.kernels.devices import choose_device, choose_precision
from palmap.methods.landcover.settings import TRAIN, LandCoverSettings
from palmap.models import checkpoint
from palmap.models.encoders import encoder_specs
from palmap.models.palm import Palm
from palmap.training.distributed import (
    ProcessGroup,
    join_group,
    process_count,
    spawn_group,
    torchrun_group,
)
from palmap.training.evaluation import cross_validate, held_out_table, score_predictions
from palmap.training.fitter import StageTrainer
from palmap.training.model_training import TrainedModel, train_model
from palmap.training.resuming import drop_stale_stages, resume_folder, run_id
from palmap.training.tracking import Tracker, open_tracker

log = logging.getLogger(__name__)

_PRODUCTS = (
    *(f"model/{name}" for name in checkpoint.MODEL_FILES),
    "metrics.json",
    "predictions.csv",
    "logs/metrics.csv",
)
_CHECKED_SAMPLES = 5000


@dataclass(frozen=True)
class _Job:
    """All that a process needs to do its part of the training.

    Attributes:
        entry: The extracted samples.
        stages: The folder of the stages' saved states.
    """

    config: LandCoverSettings
    device: torch.device
    entry: Path
    stages: Path

    def inputs(self) -> tuple[TrainingSet, Palm | None]:
        location = self.config.checkpoint
        saved = checkpoint.load_model(location) if location else None
        return load_samples(self.entry).with_classes(_request(self.config)), saved

    def fitter(self, team: ProcessGroup) -> StageTrainer:
        precision = choose_precision(self.config.trainer.mixed_precision, self.device)
        return StageTrainer(
            team.device(self.device), self.config.seed, precision, team, self.stages
        )

    def train(
        self, data: TrainingSet, saved: Palm | None, fitter: StageTrainer
    ) -> tuple[TrainedModel, pd.DataFrame | None]:
        """Return the model, and the predictions of the cross-validation if there is one."""
        arguments = data, self.config.legend, self.config, fitter, saved
        return train_model(*arguments), cross_validate(
            *arguments
        ) if self.config.data.folds else None


def check(config: LandCoverSettings) -> None:
    """Refuse what the config's own checks cannot see. A sweep calls this before its first job."""
    encoder_specs(config.model)
    resolve_legend(config.legend)


@dataclass(frozen=True)
class TrainResult(RunResult):
    """A training run, with the `objective` that a sweeper maximises."""

    objective: float = 0.0


def train(config: LandCoverSettings) -> TrainResult | None:
    """Train, and return the `objective` on the validation split, for a sweeper to maximise."""
    check(config)
    device, given = choose_device(config.device), torchrun_group()
    with ExitStack() as stack:
        if given:
            stack.enter_context(join_group(given, device))
            if given.rank:
                logging.disable(logging.WARNING)
                _help(_shared(None), given)
                return None
        size = process_count(config.trainer.devices, device)
        out = Path(config.out or default_output_folder(TRAIN)).expanduser()
        config = replace(_continued(config), out=str(out), legend=resolve_legend(config.legend))
        folder = stack.enter_context(run_folder(TRAIN, config, _PRODUCTS))
        stages = stack.enter_context(resume_folder(out, run_identity(TRAIN, config)))
        tracker = stack.enter_context(
            open_tracker(config.logger, TRAIN.values_read(config), out, run_id(stages))
        )
        (scratch := folder / ".samples").mkdir()

        job = _Job(
            config, device, extract_to_cache(_request(config), config.cache, scratch), stages
        )
        data, saved = job.inputs()
        _look_at(data, saved, config)
        drop_stale_stages(stages, _inputs_digest(job, data))
        if given:
            _shared(job)
        team = given or stack.enter_context(spawn_group(size, device, partial(_help, job)))
        fitter = replace(job.fitter(team), on_epoch_end=tracker.log_epoch)
        trained, folds = job.train(data, saved, fitter)
        write_table(_curves_file(folder), pd.DataFrame(fitter.curves, dtype=object))
        return TrainResult(out, objective=_report(trained, folds, data, config, folder, tracker))


def _help(job: _Job, team: ProcessGroup) -> None:
    job.train(*job.inputs(), job.fitter(team))


def _shared(job: _Job | None) -> _Job:
    """Hand the first process's job to the others that torchrun started."""
    box: list[Any] = [job]
    torch.distributed.broadcast_object_list(box)
    return box[0]


def _request(config: LandCoverSettings) -> SampleRequest:
    return SampleRequest(
        config.data, config.labels, config.legend, config.block.sampling_edge, config.crf.in_use
    )


def _continued(config: LandCoverSettings) -> LandCoverSettings:
    """Take over what a `checkpoint` fixes: its encoders, bands and years."""
    if not config.checkpoint:
        return config
    saved, data = checkpoint.load_model(config.checkpoint), config.data
    if not list(saved.ensemble.parameters()):
        raise InputError(
            f"checkpoint: {config.checkpoint} is a forest, which cannot be fine-tuned."
        )
    fixed = {"bands": list(saved.features.bands), "year_start": saved.features.calendar.year_start}
    for key, value in fixed.items():
        if getattr(data, key) not in (None, value):
            raise InputError(
                f"data.{key}={getattr(data, key)}, but the checkpoint has {value}. Leave it out."
            )
    first, *others = saved.specs
    model = replace(
        config.model,
        encoder=first.encoder,
        ensemble="pairwise" if saved.ensemble.pairwise else "softmax",
        hidden=None,
        options=first.options,
        committee=[spec.encoder for spec in others],
    )
    log.info("Starting from the checkpoint's %s", format_list(spec.encoder for spec in saved.specs))
    if data.folds:
        log.warning("The cross-validation is flattered if the checkpoint saw any of these places")
    return replace(config, model=model, data=replace(data, **fixed))  # type: ignore[arg-type]


def _look_at(data: TrainingSet, saved: Palm | None, config: LandCoverSettings) -> None:
    """Say what the samples are, and what is wrong with them, before any training."""
    counts = data.labelled.info["class"].value_counts()
    log.info("Samples: %s", format_list((f"{name} {n}" for name, n in counts.items()), 20))
    legend = build_legend(counts.index, config.legend)
    if config.objective == "plantation_f1" and legend.plantation is None:
        raise InputError(
            "objective=plantation_f1, but no class is plantation. Set legend.plantation."
        )
    values = data.labelled.subsample(_CHECKED_SAMPLES, 0).values
    for problem in value_problems(np.concatenate(values, axis=1), data.labelled.bands, {}):
        log.warning("%s", problem)
    if saved and config.data.check_scale:
        saved.features.check_scale(values, config.data.path)


def _inputs_digest(job: _Job, data: TrainingSet) -> str:
    info, location = data.labelled.info, job.config.checkpoint
    chosen = info[[name for name in ("sample_id", "class", "fold") if name in info]].to_csv()
    return digest_of(
        [content_digest(job.entry), chosen, location and checkpoint.weights_checksum(location)]
    )


def _curves_file(folder: Path) -> Path:
    (folder / "logs").mkdir()
    return folder / "logs" / "metrics.csv"


def _report(
    trained: TrainedModel,
    folds: pd.DataFrame | None,
    data: TrainingSet,
    config: LandCoverSettings,
    folder: Path,
    tracker: Tracker,
) -> float:
    model, samples, _ = trained
    legend, method, table = model.legend, "validation split", held_out_table(*trained)
    figures = score_predictions(table, legend.classes)
    if config.objective == "plantation_f1":
        objective = figures["classes"][legend.plantation]["f1"] or 0.0
    else:
        objective = figures[config.objective]
    if folds is not None:
        method, table, samples = "cross-validation", folds, data.labelled
        figures = score_predictions(table, legend.classes)
    types = data.labelled.info["label"].value_counts().sort_index().to_dict()
    metrics = {"format_version": 1, "held_out_by": method, **figures}
    metrics |= {"objective": float(objective), "samples_by_label": types}
    checkpoint.save_model(model, folder / "model")
    write_json(folder / "metrics.json", metrics)
    write_table(folder / "predictions.csv", table)
    placed = table.assign(**{name: samples.column(name) for name in ("longitude", "latitude")})
    tracker.log_result(model, folder / "model", metrics, placed, data.preview)
    log.info(
        "Held out by %s: overall accuracy %.3f, macro F1 %.3f, calibration error %.3f",
        method,
        *(figures[name] for name in ("overall_accuracy", "macro_f1", "calibration_error")),
    )
    return float(objective)
