"""Runs the training of one stage through Lightning: seeded, logged, and able to resume."""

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
for _name in ("pytorch_lightning", "lightning_fabric"):
    logging.getLogger(_name).setLevel(logging.WARNING)

_SAVING_SHARE = 0.02  # of the time, at most, goes into saving the state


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
class StageTrainer:
    """Trains one stage after another, each under its own name.

    Attributes:
        precision: Lightning's name for that of the stages that allow a mixed one.
        state_folder: The folder that keeps the stages' states, if the run is to be resumable.
        curves: Gathers the figures of every epoch, also of those before a resumption.
        on_epoch_end: Is given the figures of each epoch as it ends.
        shows_progress: Whether each stage reports its progress.
    """

    device: torch.device
    seed: int = 0
    precision: Any = "32-true"
    processes: ProcessGroup = field(default_factory=ProcessGroup)
    state_folder: Path | None = None
    curves: list[dict[str, float]] = field(default_factory=list)
    on_epoch_end: Callable[[dict[str, float]], object] = lambda figures: None
    prefix: str = ""
    shows_progress: bool = True

    def with_prefix(self, prefix: str) -> "StageTrainer":
        return replace(self, prefix=f"{self.prefix}{prefix}/")

    def single_process(self) -> "StageTrainer":
        """Return a fitter for a short stage that every process does whole, and none saves."""
        return replace(self, processes=ProcessGroup(), state_folder=None)

    def local_batch_size(self, batch_size: int) -> int:
        """Return this process's part of a batch."""
        return max(2, batch_size // self.processes.size)

    def reseed(self, *what: object) -> int:
        """Seed torch by the run's seed and `what` alone, so that nothing before it matters."""
        seed = zlib.crc32(repr((self.prefix, *what)).encode(), self.seed)
        torch.manual_seed(seed)
        return seed

    def record(self, stage: str, figures: dict[str, float], live: bool = True) -> None:
        self.curves.append({f"{self.prefix}{stage}/{key}": v for key, v in figures.items()})
        if live:
            self.on_epoch_end(self.curves[-1])

    def fit(
        self,
        stage: str,
        module: StageModule,
        epochs: int,
        training: Iterable[Any],
        validation: Iterable[Any] | None = None,
    ) -> None:
        name = self.prefix + stage
        state = load_stage(self.state_folder, name) if self.state_folder else StageState()
        if done := len(state.curves):
            module.load_state_dict(state.module)
            for figures in state.curves:
                self.record(stage, figures, live=False)
            log.info("Resuming %s: %s", name, "done" if state.finished else f"at epoch {done}")
        if not state.finished:
            title = f"Training {name}" if self.shows_progress else None
            with progress(title, epochs - done) as advance, warnings.catch_warnings():
                # Lightning's hints are about options that palmap's users do not set.
                warnings.filterwarnings("ignore", module="pytorch_lightning")
                trainer = self._trainer(module, epochs - done, _Epochs(self, stage, state, advance))
                try:
                    trainer.fit(module, training, validation)
                except SystemExit:  # how Lightning answers Ctrl-C
                    raise KeyboardInterrupt from None
        module.to(self.device)  # Lightning leaves it on the CPU

    def _trainer(self, module: StageModule, epochs: int, callback: pl.Callback) -> pl.Trainer:
        team, gpu = self.processes, self.device.type == "cuda"
        return pl.Trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if gpu and team.size == 1 else team.local_size,
            num_nodes=team.size // team.local_size,
            strategy=DDPStrategy(broadcast_buffers=False) if team.size > 1 else "auto",
            plugins=[ProcessGroupEnvironment(team)],
            precision=self.precision if module.mixed_precision else "32-true",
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


class _Epochs(pl.Callback):
    """Seeds, checks, logs and saves each epoch."""

    def __init__(
        self, fitter: StageTrainer, stage: str, state: StageState, advance: Callable[[], None]
    ) -> None:
        self.fitter, self.stage, self.state, self.advance = fitter, stage, state, advance
        self.steps: list[dict[str, torch.Tensor]] = []
        self.on_sigterm, self.next_save = signal.getsignal(signal.SIGTERM), 0.0

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Lightning's own handler waits for the other processes, which got no signal.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.on_sigterm)
        if self.state.optimizer:
            (optimizer,) = trainer.optimizers
            optimizer.load_state_dict(optimizer.state_dict() | {"state": self.state.optimizer})

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.fitter.reseed(self.stage, len(self.state.curves), self.fitter.processes.rank)

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, outputs: Any, *_: Any
    ) -> None:
        self.steps.append({key: value for key, value in outputs.items() if key != "loss"})

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, StageModule)
        figures: dict[str, float] = {"epoch": len(self.state.curves)}
        for key in self.steps[0]:
            mean = torch.stack([step[key].detach() for step in self.steps]).mean()
            figures[key] = float(trainer.strategy.reduce(mean))
        self.steps.clear()
        figures |= pl_module.end_epoch()
        if not all(map(math.isfinite, figures.values())):
            raise InputError(
                f"Training diverged: the loss of {self.fitter.prefix}{self.stage} turned NaN or "
                f"infinite in epoch {figures['epoch']}. Lower {pl_module.rate_key}."
            )
        self.state.curves.append(figures)
        self.fitter.record(self.stage, figures)
        self._save(trainer, pl_module)
        self.advance()

    def _save(self, trainer: pl.Trainer, module: StageModule) -> None:
        fitter, started = self.fitter, time.monotonic()
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        if (
            fitter.state_folder
            and fitter.processes.rank == 0
            and (last or started >= self.next_save)
        ):
            optimizer = {} if last else trainer.optimizers[0].state_dict()["state"]
            state = StageState(self.state.curves, last, module.state_dict(), optimizer)
            save_stage(fitter.state_folder, fitter.prefix + self.stage, state)
            self.next_save = started + (time.monotonic() - started) / _SAVING_SHARE
