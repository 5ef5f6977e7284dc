"""Runs a Lightning module's training with palmap's progress display and logger."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment

from palmap.core.progress import progress

# Otherwise every stage's trainer would announce the hardware again.
for _name in ("pytorch_lightning", "lightning_fabric"):
    logging.getLogger(_name).setLevel(logging.WARNING)


@dataclass(frozen=True)
class Batches:
    """An epoch of `count` batches, each made on demand."""

    make: Callable[[], Any]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return (self.make() for _ in range(self.count))


@dataclass(frozen=True)
class Fitter:
    """Trains one stage after another, and logs each under its own name."""

    device: torch.device
    logger: Logger | None = None
    prefix: str = ""

    def under(self, prefix: str) -> "Fitter":
        return replace(self, prefix=f"{self.prefix}{prefix}/")

    def fit(
        self,
        stage: str,
        module: pl.LightningModule,
        epochs: int,
        training: Iterable[Any],
        validation: Iterable[Any] | None = None,
    ) -> None:
        name = self.prefix + stage
        with progress(f"Training {name}", epochs) as advance, warnings.catch_warnings():
            # Lightning's hints are about options that palmap's users do not set.
            warnings.filterwarnings("ignore", module="pytorch_lightning")
            trainer = pl.Trainer(
                accelerator=self.device.type,
                devices=[self.device.index] if self.device.type == "cuda" else 1,
                max_epochs=epochs,
                callbacks=[_Reporter(name, self.logger, advance)],
                # Inside a Slurm job Lightning would otherwise look for other ranks.
                plugins=[LightningEnvironment()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                num_sanity_val_steps=0,
            )
            try:
                trainer.fit(module, training, validation)
            except SystemExit:  # how Lightning answers Ctrl-C and SIGTERM
                raise KeyboardInterrupt from None
        module.to(self.device)  # Lightning leaves it on the CPU


class _Reporter(pl.Callback):
    """Feeds the run's one logger, as each stage has a trainer of its own.

    It logs the epoch's mean of what `training_step` returns beside the loss. `self.log` on every
    step would take longer than the step itself, with networks this small.
    """

    def __init__(self, name: str, logger: Logger | None, advance: Callable[[], None]) -> None:
        self.name, self.logger, self.advance = name, logger, advance
        self.steps: list[dict[str, torch.Tensor]] = []

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *_: Any
    ) -> None:
        self.steps.append(outputs)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self.logger:
            keys = sorted(self.steps[0].keys() - {"loss"})
            means = {key: sum(step[key] for step in self.steps) / len(self.steps) for key in keys}
            figures = {"epoch": trainer.current_epoch, **means, **trainer.callback_metrics}
            self.logger.log_metrics({f"{self.name}/{k}": float(v) for k, v in figures.items()})
        self.steps.clear()
        self.advance()
