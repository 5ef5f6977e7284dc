"""The logger of a training run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from palmap.commands.config import COMMANDS, Config


@contextmanager
def open_logger(config: Config, folder: Path) -> Iterator[Logger]:
    """Yield a logger that keeps its files under `folder`, and close it also on failure."""
    settings = config.logger
    if settings.kind == "csv":
        table = CSVLogger(folder, name="logs", version="")
        yield table
        table.save()
        return
    logger = WandbLogger(save_dir=folder, project=settings.project, offline=settings.offline)
    run, status = logger.experiment, 1
    try:
        run.config.update(COMMANDS["train"].select(asdict(config)))
        yield logger
        status = 0
    finally:
        run.finish(exit_code=status)
