"""Where the time of DBN fine-tuning goes, and its speed beside a plain torch loop.

    python benchmarks/fine_tuning.py

The samples are generated, in the shape of MOD09A1. Everything counts: preparing the series, drawing
and augmenting batches, averaging the weights, validation, Lightning, and saving the state. The
streamed file is small enough for the system to cache, so a slow disk does not show.
"""

import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.nn.functional import cross_entropy

from palmap.core.calendar import Calendar
from palmap.core.samples import Samples
from palmap.models.encoders import encoder_specs
from palmap.models.features import Preprocessor
from palmap.models.lightning_modules import fine_tuning
from palmap.models.settings import TrainerSettings, TrainingConfig
from palmap.models.voting import class_pairs
from palmap.training.fitter import StageTrainer
from palmap.training.series_store import SeriesStore

SAMPLES, EPOCHS, STEPS, CLASSES = 20_000, 20, 80, 3
DAYS, BANDS = np.arange(0, 365, 8), tuple("abcdefg")
RECIPE = TrainingConfig(trainer=TrainerSettings(patience=None))
TASKS = class_pairs(CLASSES)


def new_network():
    return encoder_specs(RECIPE.model)[0].build(DAYS, len(BANDS), *TASKS.shape)


@contextmanager
def timed_steps(spent):
    step = fine_tuning.FineTuning.step

    def timed(*arguments):
        start = time.perf_counter()
        loss = step(*arguments)
        spent.append(time.perf_counter() - start)
        return loss

    fine_tuning.FineTuning.step = timed
    try:
        yield
    finally:
        fine_tuning.FineTuning.step = step


def ours(make_store, labels):
    """Return the seconds in all, and those in the forward, backward and optimiser steps."""
    network, spent = new_network(), []
    with tempfile.TemporaryDirectory() as saved, timed_steps(spent):
        fitter, start = (
            StageTrainer(torch.device("cpu"), state_folder=Path(saved)),
            time.perf_counter(),
        )
        examples = fine_tuning.Examples(make_store(), *labels)
        fine_tuning.fine_tune("ensemble", network, TASKS, examples, EPOCHS, RECIPE, fitter)
        total = time.perf_counter() - start
    assert len(spent) == EPOCHS * STEPS
    return total, sum(spent)


def bare_loop(store):
    """Take as many steps on one batch that is ready: nothing but the three steps."""
    network, size = new_network(), RECIPE.trainer.batch_size
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    batch = store[torch.randint(SAMPLES, (len(TASKS), size))]
    targets, start = torch.randint(2, (len(TASKS), size)), time.perf_counter()
    for _ in range(EPOCHS * STEPS):
        optimizer.zero_grad()
        cross_entropy(network(batch), targets).backward()
        optimizer.step()
    return time.perf_counter() - start


def main():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(SAMPLES, len(DAYS), len(BANDS))).astype("f").transpose(1, 2, 0)
    samples = Samples(values, DAYS, BANDS, pd.DataFrame(index=range(SAMPLES)))
    features = Preprocessor(BANDS, Calendar(1, tuple(DAYS.tolist())))
    labels = torch.randint(CLASSES, (SAMPLES,)), torch.rand(SAMPLES) < 0.15
    stores = {
        "in memory": partial(SeriesStore, features, samples, 2**40),
        "streamed": partial(SeriesStore, features, samples, 0),
    }
    rows = []
    for _ in range(3):
        bare = bare_loop(stores["in memory"]())
        for name, store in stores.items():
            total, inside = ours(store, labels)
            rows.append((name, 1e3 * total / EPOCHS / STEPS, 1 - inside / total, total / bare))
    columns = "samples", "ms a step", "share outside the three steps", "times the bare loop"
    table = pd.DataFrame(rows, columns=columns).groupby("samples").median()
    print(f"DBN fine-tuning (generated data), median of three\n{table.round(2).to_string()}")


if __name__ == "__main__":
    main()
