"""How a command that writes rasters divides its work. docs/scaling.md explains the keys."""

from dataclasses import dataclass, field

from palmap.core.errors import InputError, check_choice, check_range
from palmap.data.settings import BlockSettings
from palmap.models.settings import RuntimeSettings


@dataclass
class DaskSettings:
    scheduler: str | None = None
    timeout: float = 300

    def __post_init__(self) -> None:
        check_range("dask.timeout", self.timeout, 0.1)


@dataclass
class EvidenceSettings:
    path: str | None = None
    keep: bool = True


@dataclass
class JobSettings(RuntimeSettings):
    executor: str = "local"
    workers: int | None = None
    on_error: str = "stop"
    block: BlockSettings = field(default_factory=BlockSettings)
    dask: DaskSettings = field(default_factory=DaskSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("executor", self.executor, ("local", "dask"))
        check_choice("on_error", self.on_error, ("stop", "skip"))
        check_range("workers", self.workers, 1, 1024)
        if self.dask.scheduler and self.executor != "dask":
            raise InputError("dask.scheduler is set, but executor is not. Add executor=dask.")
