"""The keys that commands share: their inputs, their output folder, and how work is divided.

docs/configuration.md and docs/scaling.md describe them.
"""

from dataclasses import dataclass, field

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.settings import RuntimeSettings, path_field
from palmap.data.settings import (
    BlockSettings,
    DataSettings,
    LabelSettings,
    LegendSettings,
    MapSettings,
    PlantationSettings,
    ZoneSettings,
)


@dataclass
class RunSettings(RuntimeSettings):
    """The inputs and the output folder of one run of a command."""

    out: str | None = path_field()
    overwrite: bool = False
    checkpoint: str | None = path_field()
    verify: bool = False
    block: BlockSettings = field(default_factory=BlockSettings)
    data: DataSettings = field(default_factory=DataSettings)
    labels: LabelSettings = field(default_factory=LabelSettings)
    legend: LegendSettings = field(default_factory=LegendSettings)
    maps: MapSettings = field(default_factory=MapSettings)
    plantations: PlantationSettings = field(default_factory=PlantationSettings)
    zones: ZoneSettings = field(default_factory=ZoneSettings)


@dataclass
class DaskSettings:
    """A running cluster's address, and the seconds to wait for it or for its workers."""

    scheduler: str | None = path_field()
    timeout: float = 300

    def __post_init__(self) -> None:
        check_range("dask.timeout", self.timeout, 0.1)


@dataclass
class JobSettings(RunSettings):
    """The settings of a run that works through rasters block by block."""

    executor: str = "local"
    workers: int | None = None
    on_error: str = "stop"
    dask: DaskSettings = field(default_factory=DaskSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("executor", self.executor, ("local", "dask"))
        check_choice("on_error", self.on_error, ("stop", "skip"))
        check_range("workers", self.workers, 1, 1024)
        if self.dask.scheduler and self.executor != "dask":
            raise InputError("dask.scheduler is set, but executor is not. Add executor=dask.")
