"""Runs each stage of training through Lightning: seeded, logged, and able to resume."""

import logging
import math
import signal
import threading
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import DDPStrategy

from palmap.core.errors import InputError
from palmap.core.progress import progress
from palmap.models.lightning_modules.stage import StageModule
from palmap.training.distributed import ProcessGroup, ProcessGroupEnvironment
from palmap.training.saved_stages import StageState, load_stage, save_stage

log = logging.getLogger(__name__)

# Otherwise every stage's trainer would announce the hardware again.
logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
logging.getLogger("lightning_fabric").setLevel(logging.WARNING)

_MAX_SAVING_SHARE = 0.02  # of the time, spent on saving the state


@dataclass(frozen=True)
class Batches:
    """An epoch of batches that are made on demand, which Lightning takes as a data loader.

    Attributes:
        make_batch: Returns the next batch, usually a random one.
        count: The batches in an epoch.
    """

    make_batch: Callable[[], Any]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return (self.make_batch() for _ in range(self.count))


@dataclass(frozen=True)
class StageTrainer:
    """Trains one stage after another, each under its own name and with a new `pl.Trainer`.

    Attributes:
        device: The device of this process.
        seed: The run's, from which that of each stage and epoch follows.
        precision: Lightning's name for the precision of the stages that allow a mixed one.
        processes: This process's place among those that train together.
        state_folder: The folder that keeps the stages' states, if the run is to be resumable.
        curves: The metrics of every epoch as STAGE/NAME, also from before a resumption. Trainers
            that are derived from this one add to the same list.
        on_epoch_end: Is given the metrics of each epoch as it ends.
        prefix: Precedes the name of every stage, as "fold_1/" does.
        shows_progress: Whether each stage reports its progress.
    """

    device: torch.device
    seed: int = 0
    precision: Any = "32-true"
    processes: ProcessGroup = field(default_factory=ProcessGroup)
    state_folder: Path | None = None
    curves: list[dict[str, float]] = field(default_factory=list)
    on_epoch_end: Callable[[dict[str, float]], object] = lambda metrics: None
    prefix: str = ""
    shows_progress: bool = True

    def with_prefix(self, prefix: str) -> "StageTrainer":
        """Return a trainer whose stages have names, seeds and saved states of their own."""
        return replace(self, prefix=f"{self.prefix}{prefix}/")

    def single_process(self) -> "StageTrainer":
        """Return a trainer for a short stage that every process does whole, and none saves."""
        return replace(self, processes=ProcessGroup(), state_folder=None)

    def local_batch_size(self, batch_size: int) -> int:
        """Return this process's part of a batch, which is at least two samples."""
        return max(2, batch_size // self.processes.size)

    def reseed(self, *keys: object) -> int:
        """Seed torch by the run's seed, the prefix and `keys` alone, and return the new seed.

        What follows then depends on no earlier draw, so a resumed run draws the same numbers.
        """
        seed = zlib.crc32(repr((self.prefix, *keys)).encode(), self.seed)
        torch.manual_seed(seed)
        return seed

    def record(self, stage: str, metrics: dict[str, float]) -> None:
        """Add a row of a stage's metrics to the curves, and pass it to `on_epoch_end`."""
        row = self._curve_row(stage, metrics)
        self.curves.append(row)
        self.on_epoch_end(row)

    def fit(
        self,
        stage: str,
        module: StageModule,
        epochs: int,
        training: Iterable[Any],
        validation: Iterable[Any] | None = None,
    ) -> None:
        """Train a module, or what is left of its training if the stage has a saved state.

        Args:
            stage: The name under which the training is seeded, logged and saved.
            module: It is trained in place, and left on the trainer's device.
            epochs: The most to train for. The module may stop earlier.
            training: The batches of one epoch.
            validation: The batches that are scored after each epoch.
        """
        state = self._resume(stage, module)
        if not state.finished:
            epochs_left = epochs - len(state.curves)
            title = f"Training {self.prefix}{stage}" if self.shows_progress else None
            with progress(title, epochs_left) as advance, warnings.catch_warnings():
                # Lightning's hints are about options that palmap's users do not set.
                warnings.filterwarnings("ignore", module="pytorch_lightning")
                callback = _EpochCallback(self, stage, state, advance)
                trainer = self._lightning_trainer(module, epochs_left, callback)
                try:
                    trainer.fit(module, training, validation)
                except SystemExit:  # how Lightning answers Ctrl-C
                    raise KeyboardInterrupt from None
        module.to(self.device)  # Lightning leaves it on the CPU

    def _curve_row(self, stage: str, metrics: dict[str, float]) -> dict[str, float]:
        return {f"{self.prefix}{stage}/{name}": value for name, value in metrics.items()}

    def _resume(self, stage: str, module: StageModule) -> StageState:
        """Restore the module and the curves from the stage's saved state, and return that."""
        name = self.prefix + stage
        state = load_stage(self.state_folder, name) if self.state_folder else StageState()
        if state.curves:
            module.load_state_dict(state.module)
            # `on_epoch_end` was given these by the earlier attempt.
            self.curves.extend(self._curve_row(stage, metrics) for metrics in state.curves)
            status = "done" if state.finished else f"at epoch {len(state.curves)}"
            log.info("Resuming %s: %s", name, status)
        return state

    def _lightning_trainer(
        self, module: StageModule, epochs: int, callback: pl.Callback
    ) -> pl.Trainer:
        processes = self.processes
        is_single_gpu = self.device.type == "cuda" and processes.size == 1
        return pl.Trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if is_single_gpu else processes.local_size,
            num_nodes=processes.size // processes.local_size,
            strategy=DDPStrategy(broadcast_buffers=False) if processes.size > 1 else "auto",
            plugins=[ProcessGroupEnvironment(processes)],
            precision=self.precision if module.allows_mixed_precision else "32-true",
            max_epochs=epochs,
            callbacks=[callback],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            use_distributed_sampler=False,
            inference_mode=False,
        )


class _EpochCallback(pl.Callback):
    """Seeds, checks, logs and saves each epoch of one stage."""

    def __init__(
        self,
        stage_trainer: StageTrainer,
        stage: str,
        state: StageState,
        advance_progress: Callable[[], None],
    ) -> None:
        self.stage_trainer = stage_trainer
        self.stage = stage
        self.full_name = stage_trainer.prefix + stage
        self.state = state
        self.advance_progress = advance_progress
        self.step_metrics: list[dict[str, torch.Tensor]] = []
        self.sigterm_handler = signal.getsignal(signal.SIGTERM)
        self.next_save_time = 0.0

    @property
    def epoch(self) -> int:
        """The epoch that is running. Lightning's own count starts anew when a run resumes."""
        return len(self.state.curves)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Lightning's own handler waits for the other processes, which got no signal.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.sigterm_handler)
        if self.state.optimizer:
            (optimizer,) = trainer.optimizers
            optimizer.load_state_dict(optimizer.state_dict() | {"state": self.state.optimizer})

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.stage_trainer.reseed(self.stage, self.epoch, self.stage_trainer.processes.rank)

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *_: Any
    ) -> None:
        self.step_metrics.append({name: value for name, value in outputs.items() if name != "loss"})

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        metrics: dict[str, float] = {"epoch": self.epoch}
        metrics |= self._collect_step_metrics(trainer)
        metrics |= pl_module.end_epoch()
        if not all(map(math.isfinite, metrics.values())):
            raise InputError(
                f"Training diverged: the loss of {self.full_name} turned NaN or "
                f"infinite in epoch {self.epoch}. Lower {pl_module.learning_rate_key}."
            )
        self.state.curves.append(metrics)
        self.stage_trainer.record(self.stage, metrics)
        self._save_if_due(trainer, pl_module)
        self.advance_progress()

    def _collect_step_metrics(self, trainer: pl.Trainer) -> dict[str, float]:
        """Return the mean of each metric over the epoch's steps and all processes."""
        means = {}
        for name in self.step_metrics[0]:
            local_mean = torch.stack([step[name].detach() for step in self.step_metrics]).mean()
            means[name] = float(trainer.strategy.reduce(local_mean))
        self.step_metrics.clear()
        return means

    def _save_if_due(self, trainer: pl.Trainer, module: StageModule) -> None:
        """Save the last epoch, and earlier ones as often as the share of time for saving allows."""
        folder = self.stage_trainer.state_folder
        if folder is None or self.stage_trainer.processes.rank != 0:
            return
        start_time = time.monotonic()
        finished = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if not finished and start_time < self.next_save_time:
            return
        optimizer_state = {} if finished else trainer.optimizers[0].state_dict()["state"]
        state = StageState(self.state.curves, finished, module.state_dict(), optimizer_state)
        save_stage(folder, self.full_name, state)
        saving_seconds = time.monotonic() - start_time
        self.next_save_time = start_time + saving_seconds / _MAX_SAVING_SHARE
