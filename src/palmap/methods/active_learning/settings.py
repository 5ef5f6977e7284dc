"""How labels are chosen and learnt from. docs/transfer.md describes every key."""

from dataclasses import asdict, dataclass, field
from itertools import cycle
from typing import Any

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.settings import path_field
from palmap.engine.command import READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings
from palmap.models.trainer_settings import TrainerSettings
from palmap.training.settings import TrainingRunSettings

UNCERTAINTIES = "least_confident", "margin", "entropy"
DISTANCES = "euclidean", "cosine"
BASELINES = "random", "weighted_random"
STRATEGIES = (
    "auto",
    *BASELINES,
    *UNCERTAINTIES,
    *(f"{measure}_{distance}" for measure in UNCERTAINTIES for distance in DISTANCES),
)
_MAX_BATCH = 1000


@dataclass
class RegionSettings:
    """The `source` or `target` keys: a series table, or imagery with `labels`; or lists of them."""

    path: Any = None
    labels: Any = path_field()
    scale: float | None = None

    def __post_init__(self) -> None:
        check_range("scale", self.scale, 1e-12)

    def paths_with_labels(self, key: str) -> list[tuple[str, str | None]]:
        """Return each region's data and labels. An error calls this section `key`."""
        paths = _as_paths(self.path)
        labels = _as_paths(self.labels)
        if len(labels) not in (0, 1, len(paths)):
            raise InputError(f"{key}.labels must name one file, or one for each of {key}.path.")
        return list(zip(paths, cycle(labels or [None])))


def _as_paths(value: object) -> list[str]:
    entries = value if isinstance(value, list) else [value]
    return [str(entry) for entry in entries if entry]


@dataclass
class HoldoutSettings:
    """The `holdout` keys: how regions are split, and the share of each that is tested on."""

    by: str = "group"
    target: float = 0.5
    source: float = 0.3

    def __post_init__(self) -> None:
        check_choice("holdout.by", self.by, ("group", "block"))
        check_range("holdout.target", self.target, 0.05, 0.5)
        check_range("holdout.source", self.source, 0.05, 0.5)


@dataclass
class PlateauSettings:
    """The `plateau` keys: a curve stops once so many rounds have brought less than this gain."""

    rounds: int | None = None
    gain: float = 0.005

    def __post_init__(self) -> None:
        check_range("plateau.rounds", self.rounds, 1)
        check_range("plateau.gain", self.gain, 0, 1)


@dataclass
class ActiveLearningSettings(TrainingRunSettings, JobSettings):
    """The keys of `adapt` and `query`."""

    strategy: list[str] | None = None
    budget: int = 1000
    batch: int = 10
    repeats: int = 10
    round_epochs: int = 2
    mixed: list[str] = field(default_factory=list)
    balanced: bool = False
    grid_search: bool = False
    min_distance_m: float | None = None
    year: int | None = None
    source: RegionSettings = field(default_factory=RegionSettings)
    target: RegionSettings = field(default_factory=RegionSettings)
    holdout: HoldoutSettings = field(default_factory=HoldoutSettings)
    plateau: PlateauSettings = field(default_factory=PlateauSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        if unknown := [name for name in self.strategy or () if name not in STRATEGIES]:
            raise InputError(
                f"strategy={unknown[0]} is not known. Choose from: {', '.join(STRATEGIES)}."
            )
        check_range("budget", self.budget, 1)
        check_range("batch", self.batch, 1, _MAX_BATCH)
        check_range("repeats", self.repeats, 1, 1000)
        check_range("round_epochs", self.round_epochs, 1)
        check_range("min_distance_m", self.min_distance_m, 0, 1e7)

    @property
    def strategies(self) -> list[str]:
        """The strategies that are asked for; else the default, and the two that show its gain."""
        return list(dict.fromkeys(self.strategy or ("auto", *BASELINES)))


_LABEL_KEYS = "labels.path labels.column labels.layer labels.crs labels.purity labels.per_type"
_RETRAINING_KEYS = " ".join(
    f"trainer.{key}"
    for key in asdict(TrainerSettings())
    if key not in ("devices", "strategy", "num_nodes", "sync_batchnorm", "profiler")
)

ADAPT = Command(
    name="adapt",
    summary="Study how few labels carry a model to a new region",
    example="data.path=west.csv target.path=east.csv model=random_forest budget=200 out=C",
    settings=ActiveLearningSettings,
    keys=(
        f"device memory seed model pretrain {_RETRAINING_KEYS} hmm.stay hmm.accuracy block "
        "strategy budget batch repeats round_epochs mixed balanced grid_search target holdout "
        f"plateau out overwrite objective {READING_KEYS} data.bands data.min_coverage "
        f"data.step_days data.check_scale {_LABEL_KEYS} legend"
    ),
    page=ReportPage(
        "Carrying a model to a new region", "palmap.methods.active_learning.report:describe"
    ),
)


QUERY = Command(
    name="query",
    summary="Choose the next points to label in the field, and learn from the last",
    example="checkpoint=A/model data.path=east/ batch=20 out=field",
    settings=ActiveLearningSettings,
    keys=(
        f"device memory seed model {_RETRAINING_KEYS} hmm.stay hmm.accuracy executor workers "
        "block dask strategy batch round_epochs min_distance_m year source out overwrite "
        f"checkpoint {READING_KEYS} data.min_coverage data.check_scale {_LABEL_KEYS} legend"
    ),
)
