"""The settings of `palmap forest`. docs/forest.md describes every key."""

from dataclasses import dataclass, field

from palmap.core.errors import check_choice, check_range
from palmap.core.settings import PathSettings, path_field
from palmap.data.settings import CompositeSettings
from palmap.engine.command import JOB_KEYS, READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings


@dataclass
class BaseYearSettings:
    """How the base year is classified from the training sites (section 7.1).

    Attributes:
        forest: The labels that mean forest. All others mean non-forest.
        year: The base year. By default it is that in which the sites separate best.
        others: Further years in which the indices must separate the sites.
        indices: The most indices that a zone may have.
    """

    forest: list[str] = field(default_factory=lambda: ["forest"])
    year: int | None = None
    others: list[int] = field(default_factory=list)
    indices: int = 3

    def __post_init__(self) -> None:
        check_range("base.indices", self.indices, 1, 3)


@dataclass
class MatchingSettings:
    """How the other years get their limits (section 7.2).

    Attributes:
        to: "base" to match every year to the base year, or "previous" to go outwards from it.
        regions: Polygons to match on, in place of the whole zone.
    """

    to: str = "base"
    regions: str | None = path_field()

    def __post_init__(self) -> None:
        check_choice("matching.to", self.to, ("base", "previous"))


@dataclass
class CpnSettings:
    """The conditional probability network, which joins the years (section 7.3).

    Attributes:
        change: The probability that a pixel changes class in a year.
        accuracy: The accuracy of a single date's classification.
        by_year: The accuracy of the years that differ from that.
        pooling: The weight of the neighbours' evidence.
        potts: The weight of the neighbours' classes.
        iterations: The rounds in which the neighbours' classes are updated.
        history: Whether the chain is the model of histories, and not the report's two states. By
            default it is, unless `pooling` is 0, as it is in the report.
    """

    change: float = 0.06
    accuracy: float = 0.88
    by_year: dict[str, float] = field(default_factory=dict)
    pooling: float = 0.7
    potts: float = 0.1
    iterations: int = 2
    history: bool | None = None

    def __post_init__(self) -> None:
        check_range("cpn.change", self.change, 1e-6, 0.5)
        check_range("cpn.accuracy", self.accuracy, 0.5, 0.999999)
        for year, accuracy in self.by_year.items():
            check_range(f"cpn.by_year.{year}", accuracy, 0.5, 0.999999)
        check_range("cpn.pooling", self.pooling, 0, 1)
        check_range("cpn.potts", self.potts, 0, 2)
        check_range("cpn.iterations", self.iterations, 1, 20)

    @property
    def uses_histories(self) -> bool:
        """Whether the chain is the model of histories."""
        return bool(self.pooling) if self.history is None else self.history

    @property
    def potts_rounds(self) -> int:
        """The iterations that are run: none if the neighbours' classes have no weight."""
        return self.iterations if self.potts else 0

    @property
    def reach_pixels(self) -> int:
        """The distance within which other pixels affect a pixel's result."""
        return self.potts_rounds + (1 if self.pooling else 0)


@dataclass
class MaskSettings:
    """Polygons or rasters of land whose apparent change is not real (section 8.2).

    Attributes:
        wetland: Land that floods and dries.
        teak: Deciduous forest, which looks cleared when it is leafless.
    """

    wetland: str | None = path_field()
    teak: str | None = path_field()


@dataclass
class ForestChangeSettings(CompositeSettings, JobSettings):
    """All the settings of `palmap forest`.

    Attributes:
        geographic: Whether to add copies of the rasters in degrees.
        thresholds: A thresholds.yaml whose rules stand in for training sites.
        subzones: Yearly rasters of codes, such as image dates, that each get their own limits.
    """

    geographic: bool = False
    base: BaseYearSettings = field(default_factory=BaseYearSettings)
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
