"""The typed configuration that all commands share, and the keys that each one reads."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from palmap.core.errors import check_choice, check_range
from palmap.data.settings import (
    CacheSettings,
    CompositeSettings,
    DataSettings,
    LabelSettings,
    LegendSettings,
    MapSettings,
    PlantationSettings,
    ZoneSettings,
)
from palmap.engine.settings import EvidenceSettings, JobSettings
from palmap.methods.accuracy.settings import AccuracySettings
from palmap.methods.active_learning.settings import ActiveLearningSettings
from palmap.methods.age.settings import AgeSettings
from palmap.methods.forest_change.settings import ForestChangeSettings
from palmap.methods.prepare.settings import PrepareSettings
from palmap.models.settings import SieveSettings, TrainerSettings, TrainingConfig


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
class DemoSettings:
    size: int = 160

    def __post_init__(self) -> None:
        check_range("demo.size", self.size, 48, 600)


@dataclass
class Config(
    AccuracySettings,
    PrepareSettings,
    ForestChangeSettings,
    AgeSettings,
    CompositeSettings,
    ActiveLearningSettings,
    JobSettings,
    TrainingConfig,
):
    out: str | None = None
    overwrite: bool = False
    checkpoint: str | None = None
    run: str | None = None
    assessment: str | None = None
    full: bool = False
    keep_stages: bool = False
    verify: bool = False
    objective: str = "macro_f1"
    precision: str = "float32"
    data: DataSettings = field(default_factory=DataSettings)
    labels: LabelSettings = field(default_factory=LabelSettings)
    legend: LegendSettings = field(default_factory=LegendSettings)
    maps: MapSettings = field(default_factory=MapSettings)
    plantations: PlantationSettings = field(default_factory=PlantationSettings)
    zones: ZoneSettings = field(default_factory=ZoneSettings)
    evidence: EvidenceSettings = field(default_factory=EvidenceSettings)
    sieve: SieveSettings = field(default_factory=SieveSettings)
    logger: LoggerSettings = field(default_factory=LoggerSettings)
    demo: DemoSettings = field(default_factory=DemoSettings)
    cache: CacheSettings = field(default_factory=CacheSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("precision", self.precision, ("float32", "bfloat16", "float16"))
        check_choice("objective", self.objective, ("macro_f1", "overall_accuracy", "plantation_f1"))


class Command(NamedTuple):
    """A command's help, and the sections or single keys of `Config` that it reads."""

    summary: str
    example: str
    keys: str

    def reads(self, key: str) -> bool:
        """Tell whether it reads a dotted key, or any key under it."""
        own = (*self.keys.split(), "experiment", "launcher", "seed", "device", "out", "overwrite")
        return any(f"{key}.".startswith(f"{k}.") or k.startswith(f"{key}.") for k in own)

    def select(self, values: dict[str, Any]) -> dict[str, Any]:
        """Cut a whole config, as nested dicts, down to the keys that the command reads."""
        return {
            section: {key: v for key, v in value.items() if self.reads(f"{section}.{key}")}
            if isinstance(value, dict)
            else value
            for section, value in values.items()
            if self.reads(section)
        }


_READING = " ".join(
    f"data.{key}"
    for key in asdict(DataSettings())
    if key not in ("check_scale", "folds", "bands", "min_coverage", "step_days")
)
_NETWORKS = "model pretrain trainer logger memory"
_BLOCKS = "block memory executor workers dask on_error"
_CURVE = "labels.path labels.plantation_map labels.plantation_year legend"
_STRATA = (
    "maps.path maps.first_year maps.year design unit change legend.path legend.classes legend.rest "
    "legend.ignore legend.codes"
)
_LABELS = "labels.path labels.column labels.layer labels.crs labels.purity labels.per_type"
_RETRAINING = "model memory round_epochs hmm.stay hmm.accuracy " + " ".join(
    f"trainer.{key}" for key in asdict(TrainerSettings()) if key != "devices"
)
COMMANDS = {
    "demo": Command(
        "Map a simulated landscape; with full=true, by every method",
        "out=outputs/demo",
        f"demo full {_NETWORKS} filter hmm crf sieve species block",
    ),
    "inspect": Command(
        "Show the sensor, grid, dates, bands and problems of an input",
        "data.path=modis/",
        f"{_READING} data.min_coverage data.step_days data.bands verify",
    ),
    "extract": Command(
        "Write the series of labelled places as a table",
        "data.path=modis/ labels.path=points.csv out=series",
        f"{_READING} data.bands {_LABELS} legend block",
    ),
    "train": Command(
        "Train a model on imagery with labels, or on a series table",
        "data.path=modis/ labels.path=points.csv out=A",
        f"data labels legend {_NETWORKS} filter hmm.enabled hmm.fit hmm.method hmm.iterations "
        "hmm.stay hmm.accuracy hmm.anchor crf.enabled crf.end_to_end crf.epochs crf.learning_rate "
        "crf.label_error crf.forbidden species block checkpoint cache objective sweeper",
    ),
    "predict": Command(
        "Map imagery year by year, or classify a series table",
        "checkpoint=A/model data.path=modis/ out=B",
        f"checkpoint {_READING} data.min_coverage data.check_scale filter hmm.enabled hmm.path "
        "hmm.fit hmm.method hmm.iterations hmm.anchor crf.enabled crf.forbidden crf.neighbourhood "
        f"crf.iterations sieve species keep_stages precision evidence verify {_BLOCKS} {_CURVE}",
    ),
    "smooth": Command(
        "Apply the HMM and the sieve to any yearly class maps",
        "maps.path=yearly.tif sieve.classes=[9] sieve.min_pixels=10 out=smoothed",
        f"maps.path maps.first_year hmm sieve {_BLOCKS} {_CURVE}",
    ),
    "adapt": Command(
        "Study how few labels carry a model to a new region",
        "data.path=west.csv target.path=east.csv model=random_forest budget=200 out=C",
        f"{_READING} data.bands data.min_coverage data.step_days data.check_scale {_LABELS} legend "
        f"{_RETRAINING} pretrain block target strategy budget batch repeats mixed balanced "
        "grid_search holdout plateau objective",
    ),
    "query": Command(
        "Choose the next points to label in the field, and learn from the last",
        "checkpoint=A/model data.path=east/ batch=20 out=field",
        f"checkpoint {_READING} data.min_coverage data.check_scale {_LABELS} legend {_RETRAINING} "
        "block executor workers dask source strategy batch min_distance_m year",
    ),
    "age": Command(
        "Date planted stands from their yearly NDVI",
        "data.path=landsat/ season=[3,4] plantations.path=B out=ages",
        f"{_READING} season composite method objects segments growth plantations labels.path "
        f"labels.column labels.layer labels.crs {_BLOCKS}",
    ),
    "forest": Command(
        "Map forest extent, loss and gain year by year",
        "data.path=landsat/ labels.path=sites.gpkg plantations.path=B out=forest",
        f"{_READING} data.bands season composite labels.path labels.column labels.layer labels.crs "
        "zones subzones base thresholds matching maps.path maps.first_year maps.scale cpn "
        f"plantations masks geographic {_BLOCKS}",
    ),
    "prepare": Command(
        "Register, correct, mask and mosaic raw scenes",
        "data.path=landsat/ dem.path=srtm.tif out=prepared",
        f"{_READING} season steps select reference register sun toa brdf dem terrain clouds mosaic "
        "block memory executor workers dask",
    ),
    "sample": Command(
        "Draw a sample of a map, to be labelled and assessed",
        "maps.path=B size=400 allocation=minimum out=C",
        f"{_STRATA} size allocation min_per_stratum goal compare mills.path mills.layer mills.crs "
        "mills.radius_m mills.size",
    ),
    "assess": Command(
        "Estimate accuracy and area, with intervals, from a labelled sample",
        "samples.path=C/samples.csv strata.path=C/strata.csv out=D",
        f"samples strata {_STRATA} post_stratify zones compare.classes data.swap_coordinates",
    ),
    "report": Command(
        "Draw the results of a run as one HTML page",
        "run=B assessment=D out=page",
        "run assessment",
    ),
    "selftest": Command(
        "Check the CUDA kernels against the CPU's on this GPU, and time both", "seed=0", ""
    ),
}


def conf_folder() -> Path:
    """Return conf/: inside the package when installed, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"
