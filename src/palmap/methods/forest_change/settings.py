"""How forest is mapped year by year. docs/forest.md describes every key."""

from dataclasses import dataclass, field

from palmap.core.errors import check_choice, check_range
from palmap.core.settings import PathSettings, path_field
from palmap.data.settings import CompositeSettings
from palmap.engine.command import JOB_KEYS, READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings


@dataclass
class BaseSettings:
    forest: list[str] = field(default_factory=lambda: ["forest"])
    year: int | None = None
    others: list[int] = field(default_factory=list)
    indices: int = 3

    def __post_init__(self) -> None:
        check_range("base.indices", self.indices, 1, 3)


@dataclass
class MatchingSettings:
    to: str = "base"
    regions: str | None = path_field()

    def __post_init__(self) -> None:
        check_choice("matching.to", self.to, ("base", "previous"))


@dataclass
class CpnSettings:
    change: float = 0.06
    accuracy: float = 0.88
    by_year: dict[str, float] = field(default_factory=dict)
    pooling: float = 0.7
    potts: float = 0.1
    iterations: int = 2

    def __post_init__(self) -> None:
        check_range("cpn.change", self.change, 1e-6, 0.5)
        for key, value in {
            "accuracy": self.accuracy,
            **{f"by_year.{y}": v for y, v in self.by_year.items()},
        }.items():
            check_range(f"cpn.{key}", value, 0.5, 0.999999)
        check_range("cpn.pooling", self.pooling, 0, 1)
        check_range("cpn.potts", self.potts, 0, 2)
        check_range("cpn.iterations", self.iterations, 1, 20)

    @property
    def reach(self) -> int:
        """The pixels around that a pixel's result depends on."""
        return bool(self.pooling) + self.iterations * bool(self.potts)


@dataclass
class MaskSettings:
    wetland: str | None = path_field()
    teak: str | None = path_field()


@dataclass
class ForestChangeSettings(CompositeSettings, JobSettings):
    geographic: bool = False
    base: BaseSettings = field(default_factory=BaseSettings)
    thresholds: PathSettings = field(default_factory=PathSettings)
    subzones: PathSettings = field(default_factory=PathSettings)
    matching: MatchingSettings = field(default_factory=MatchingSettings)
    cpn: CpnSettings = field(default_factory=CpnSettings)
    masks: MaskSettings = field(default_factory=MaskSettings)


FOREST = Command(
    name="forest",
    summary="Map forest extent, loss and gain year by year",
    example="data.path=landsat/ labels.path=sites.gpkg plantations.path=B out=forest",
    settings=ForestChangeSettings,
    keys=(
        f"device memory seed {JOB_KEYS} season composite geographic base thresholds subzones "
        f"matching cpn masks out overwrite {READING_KEYS} data.bands labels.path labels.column "
        "labels.layer labels.crs maps.path maps.first_year maps.scale plantations zones"
    ),
    page=ReportPage("Forest extent and change", "palmap.methods.forest_change.report:describe"),
)
