"""Where the time of DBN fine-tuning goes, and its speed beside a plain torch loop.

    python benchmarks/fine_tuning.py

The samples are generated, in the shape of MOD09A1. Everything counts: preparing the series, drawing
and augmenting batches, averaging the weights, validation, Lightning, and saving the state. The
streamed file is small enough for the system to cache, so a slow disk does not show.
"""

import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from palmap.training.stages.fine_tuning import LabelledSeries, fine_tune
from torch.nn.functional import cross_entropy

from palmap.core.calendar import Calendar
from palmap.core.samples import Samples
from palmap.models.encoders import encoder_specs
from palmap.models.lightning_modules.fine_tuning import FineTuning
from palmap.models.preprocessor import Preprocessor
from palmap.models.settings import TrainerSettings, TrainingConfig
from palmap.models.voting import class_pairs
from palmap.training.series_store import SeriesStore
from palmap.training.stage_trainer import StageTrainer

SAMPLE_COUNT = 20_000
CLASS_COUNT = 3
EPOCHS = 20
EPOCH_STEPS = 80  # what fine-tuning chooses for this many samples
REPEATS = 3
DAYS = np.arange(0, 365, 8)
BANDS = tuple("abcdefg")
SETTINGS = TrainingConfig(trainer=TrainerSettings(patience=None))
MEMBER_CLASSES = class_pairs(CLASS_COUNT)
MEMORY_BYTES = {"in memory": 2**40, "streamed": 0}


def generate_samples():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(SAMPLE_COUNT, len(DAYS), len(BANDS))).astype("f").transpose(1, 2, 0)
    return Samples(values, DAYS, BANDS, pd.DataFrame(index=range(SAMPLE_COUNT)))


def build_network():
    (spec,) = encoder_specs(SETTINGS.model)
    return spec.build(DAYS, len(BANDS), *MEMBER_CLASSES.shape)


@contextmanager
def record_step_seconds():
    """Yield a list that gets the duration of each forward, backward and optimiser step."""
    step_seconds = []
    original_step = FineTuning.step

    def timed_step(*arguments):
        start = time.perf_counter()
        loss = original_step(*arguments)
        step_seconds.append(time.perf_counter() - start)
        return loss

    FineTuning.step = timed_step
    try:
        yield step_seconds
    finally:
        FineTuning.step = original_step


def time_fine_tuning(preprocessor, samples, memory_bytes, classes, held_out):
    """Return the seconds in all, and those in the forward, backward and optimiser steps."""
    network = build_network()
    with tempfile.TemporaryDirectory() as state_folder, record_step_seconds() as step_seconds:
        trainer = StageTrainer(torch.device("cpu"), state_folder=Path(state_folder))
        start = time.perf_counter()
        store = SeriesStore(preprocessor, samples, memory_bytes)
        labelled = LabelledSeries(store, classes, held_out)
        fine_tune("ensemble", network, MEMBER_CLASSES, labelled, EPOCHS, SETTINGS, trainer)
        total_seconds = time.perf_counter() - start
    assert len(step_seconds) == EPOCHS * EPOCH_STEPS
    return total_seconds, sum(step_seconds)


def time_bare_loop(series):
    """Return the seconds of as many steps on one ready batch: nothing but the three steps."""
    network = build_network()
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
    preprocessor = Preprocessor(BANDS, Calendar(1, tuple(DAYS.tolist())))
    classes = torch.randint(CLASS_COUNT, (SAMPLE_COUNT,))
    held_out = torch.rand(SAMPLE_COUNT) < 0.15
    rows = []
    for _ in range(REPEATS):
        bare_seconds = time_bare_loop(preprocessor.prepare_series(samples))
        for name, memory_bytes in MEMORY_BYTES.items():
            total_seconds, step_seconds = time_fine_tuning(
                preprocessor, samples, memory_bytes, classes, held_out
            )
            rows.append(
                {
                    "samples": name,
                    "ms a step": 1e3 * total_seconds / EPOCHS / EPOCH_STEPS,
                    "share outside the three steps": 1 - step_seconds / total_seconds,
                    "times the bare loop": total_seconds / bare_seconds,
                }
            )
    table = pd.DataFrame(rows).groupby("samples").median()
    print(f"DBN fine-tuning (generated data), median of three\n{table.round(2).to_string()}")


if __name__ == "__main__":
    main()
