"""The keys of a training run, beside those of its model."""

from dataclasses import dataclass, field

from palmap.core.errors import check_choice
from palmap.data.settings import CacheSettings
from palmap.engine.settings import RunSettings
from palmap.models.settings import TrainingConfig


@dataclass
class LoggerSettings:
    kind: str = "csv"
    project: str = "palmap"
    entity: str | None = None
    group: str | None = None
    name: str | None = None
    offline: bool = False

    def __post_init__(self) -> None:
        check_choice("logger.kind", self.kind, ("csv", "wandb"))


@dataclass
class TrainingRunSettings(TrainingConfig, RunSettings):
    """A run that trains: the model's keys, with its logger, its sample cache and its objective."""

    objective: str = "macro_f1"
    logger: LoggerSettings = field(default_factory=LoggerSettings)
    cache: CacheSettings = field(default_factory=CacheSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("objective", self.objective, ("macro_f1", "overall_accuracy", "plantation_f1"))
