"""The keys of a training run, beside those of its model."""

from dataclasses import dataclass, field
from typing import Any

from palmap.core.errors import check_choice
from palmap.core.settings import added_field
from palmap.data.settings import CacheSettings
from palmap.engine.settings import RunSettings
from palmap.models.settings import TrainingConfig


@dataclass
class LoggerSettings:
    """The `logger` keys. The curves go to logs/metrics.csv whatever they say.

    Attributes:
        kind: "csv" for that file alone, or "wandb" for Weights & Biases too.
        project, entity, group, name: As `wandb.init` takes them. The name defaults to the output
            folder's, and in a sweep the group to the sweep's.
        offline: Whether W&B only writes files, and contacts nothing.
    """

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
    """A run that trains: the model's keys, with its logger, its sample cache and its objective.

    Attributes:
        objective: The figure on the validation split that a sweeper maximises.
        logger: Where the curves and the results are sent.
        callbacks: The config of each Lightning callback, by a name of the user's choice.
        cache: Where extracted samples are kept between runs.
    """

    objective: str = "macro_f1"
    logger: LoggerSettings = field(default_factory=LoggerSettings)
    callbacks: dict[str, Any] = added_field({})
    cache: CacheSettings = field(default_factory=CacheSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("objective", self.objective, ("macro_f1", "overall_accuracy", "plantation_f1"))
