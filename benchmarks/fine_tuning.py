"""The speed of DBN fine-tuning, beside a plain torch loop.

    python benchmarks/fine_tuning.py

The samples are generated, in the shape of MOD09A1. Everything counts: preparing the series, drawing
and augmenting batches, averaging the weights, validation, Lightning, and saving the state. The
streamed file is small enough for the system to cache, so a slow disk does not show.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import cross_entropy

from palmap.core.calendar import Calendar
from palmap.core.legend import Legend
from palmap.core.samples import Samples
from palmap.data.samples.training_set import TrainingSet
from palmap.models.encoders import encoder_specs
from palmap.models.palm import Palm
from palmap.models.settings import TrainingConfig
from palmap.models.trainer_settings import TrainerSettings
from palmap.models.voting import class_pairs
from palmap.training import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer
from palmap.training.stages.classifiers import fit_classifiers
from palmap.training.tasks import TrainingTask

SAMPLE_COUNT = 20_000
CLASS_COUNT = 3
EPOCHS = 20
EPOCH_STEPS = 80  # what fine-tuning chooses for this many samples
REPEATS = 3
DAYS = np.arange(0, 365, 8)
BANDS = tuple("abcdefg")
SETTINGS = TrainingConfig(trainer=TrainerSettings(patience=None))
MEMBER_CLASSES = class_pairs(CLASS_COUNT)
MEMORY = {"in memory": "100GB", "streamed": "1kB"}


def generate_samples():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(SAMPLE_COUNT, len(DAYS), len(BANDS))).astype("f").transpose(1, 2, 0)
    return Samples(values, DAYS, BANDS, pd.DataFrame(index=range(SAMPLE_COUNT)))


def build_model():
    calendar = Calendar(1, tuple(DAYS.tolist()))
    return Palm(BANDS, calendar, Legend(tuple("xyz")), encoder_specs(SETTINGS.model), pairwise=True)


def time_fine_tuning(task, memory):
    """Return the seconds of the ensemble's whole stage."""
    model = build_model()
    training_set = TrainingSet.of_labelled(model.features.calendar, task.samples)
    settings = replace(SETTINGS, memory=memory)
    data = SeriesDataModule.of_tasks(training_set, model.legend, {"ensemble": task}, settings)
    with tempfile.TemporaryDirectory() as state_folder:
        trainer = StageTrainer(torch.device("cpu"), state_folder=Path(state_folder))
        start = time.perf_counter()
        fit_classifiers(model, data, EPOCHS, trainer)
        seconds = time.perf_counter() - start
    assert len(trainer.curves) == EPOCHS and len(data.train_dataloader()) == EPOCH_STEPS
    return seconds


def time_bare_loop(series):
    """Return the seconds of as many steps on one ready batch: nothing but the three steps."""
    (network,) = build_model().ensemble.networks
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    batch_shape = len(MEMBER_CLASSES), SETTINGS.trainer.batch_size
    batch = series[torch.randint(SAMPLE_COUNT, batch_shape)]
    targets = torch.randint(2, batch_shape)
    start = time.perf_counter()
    for _ in range(EPOCHS * EPOCH_STEPS):
        optimizer.zero_grad()
        cross_entropy(network(batch), targets).backward()
        optimizer.step()
    return time.perf_counter() - start


def main():
    samples = generate_samples()
    held_out = np.random.default_rng(0).random(SAMPLE_COUNT) < 0.15
    task = TrainingTask(samples, torch.randint(CLASS_COUNT, (SAMPLE_COUNT,)), held_out)
    rows = []
    for _ in range(REPEATS):
        bare_seconds = time_bare_loop(build_model().features.prepare_series(samples))
        for name, memory in MEMORY.items():
            seconds = time_fine_tuning(task, memory)
            rows.append(
                {
                    "samples": name,
                    "ms a step": 1e3 * seconds / EPOCHS / EPOCH_STEPS,
                    "times the bare loop": seconds / bare_seconds,
                }
            )
    table = pd.DataFrame(rows).groupby("samples").median()
    print(f"DBN fine-tuning (generated data), median of three\n{table.round(2).to_string()}")


if __name__ == "__main__":
    main()
