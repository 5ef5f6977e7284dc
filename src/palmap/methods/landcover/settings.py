"""The keys of `train`, `predict` and `smooth`. docs/configuration.md describes them."""

from dataclasses import dataclass, field

from palmap.core.errors import InputError, check_choice, check_range
from palmap.engine.command import JOB_KEYS, READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings
from palmap.training.settings import TrainingRunSettings

# The threshold that the paper chose (section 3.1.5).
_DEFAULT_MIN_PIXELS = 30


@dataclass
class EvidenceSettings:
    """The `evidence` keys: where `predict` caches the networks' votes.

    Attributes:
        path: A folder that runs may share. By default, a hidden one in `out`.
        keep: Whether the votes outlast the run, so that the next one classifies only new years.
    """

    path: str | None = None
    keep: bool = True


@dataclass
class SieveSettings:
    """The `sieve` keys: which small patches are removed from each year's map.

    Attributes:
        enabled: Whether any are.
        min_pixels: The smallest patch that stays, in pixels; 30 by default.
        min_ha: The same in hectares, in place of `min_pixels`.
        classes: The names or codes of the classes to sieve. By default, the legend marks them.
        connectivity: 8 if pixels that touch at a corner are of one patch, else 4.
        keep_growing: A small patch stays if it overlaps one that stays in the next year. With
            histories it always does, as the sieve must not move a planting year.
    """

    enabled: bool = True
    min_pixels: int | None = None
    min_ha: float | None = None
    classes: list[str] | None = None
    connectivity: int = 8
    keep_growing: bool = False

    def __post_init__(self) -> None:
        check_range("sieve.min_pixels", self.min_pixels, 0)
        check_range("sieve.min_ha", self.min_ha, 0)
        check_choice("sieve.connectivity", self.connectivity, (4, 8))
        if self.min_pixels is not None and self.min_ha is not None:
            raise InputError("Both sieve.min_pixels and sieve.min_ha are set. Give one of them.")

    @property
    def threshold(self) -> float:
        """The smallest patch kept: in hectares if `min_ha` is set, else in pixels."""
        if not self.enabled:
            return 0
        if self.min_ha is not None:
            return self.min_ha
        return _DEFAULT_MIN_PIXELS if self.min_pixels is None else self.min_pixels


@dataclass
class LandCoverSettings(TrainingRunSettings, JobSettings):
    """The keys of training and of mapping, which share those of PALM's stages.

    Attributes:
        keep_stages: Whether `predict` also writes the maps before each step, in `stages/`.
        precision: The floating-point type in which the networks classify imagery.
        evidence: The cache of votes.
        sieve: The removal of small patches.
    """

    keep_stages: bool = False
    precision: str = "float32"
    evidence: EvidenceSettings = field(default_factory=EvidenceSettings)
    sieve: SieveSettings = field(default_factory=SieveSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("precision", self.precision, ("float32", "bfloat16", "float16"))


LAND_COVER_PAGE = ReportPage("Land cover", "palmap.methods.landcover.report:describe")
# The reference maps from which the sieve's curve is drawn.
_CURVE_KEYS = "labels.path labels.plantation_map labels.plantation_year legend"

TRAIN = Command(
    name="train",
    summary="Train a model on imagery with labels, or on a series table",
    example="data.path=modis/ labels.path=points.csv out=A",
    settings=LandCoverSettings,
    keys=(
        "device memory seed model pretrain trainer filter hmm.enabled hmm.fit hmm.method "
        "hmm.iterations hmm.stay hmm.accuracy hmm.anchor crf.enabled crf.end_to_end "
        "crf.epochs crf.learning_rate crf.label_error crf.forbidden species block out "
        "overwrite checkpoint objective data labels legend logger cache sweeper history.enabled "
        "history.forest history.epochs callbacks spatial distil"
    ),
    lenient_sections=("history",),
)


PREDICT = Command(
    name="predict",
    summary="Map imagery year by year, or classify a series table",
    example="checkpoint=A/model data.path=modis/ out=B",
    settings=LandCoverSettings,
    keys=(
        "device memory seed filter hmm.enabled hmm.path hmm.fit hmm.method hmm.iterations "
        "hmm.anchor crf.enabled crf.forbidden crf.neighbourhood crf.iterations species "
        f"{JOB_KEYS} out overwrite checkpoint keep_stages verify precision {READING_KEYS} "
        f"data.min_coverage data.check_scale {_CURVE_KEYS} evidence sieve history.enabled "
        "history.epochs history.neighbourhood spatial.enabled"
    ),
    page=LAND_COVER_PAGE,
    lenient_sections=("history",),
)


SMOOTH = Command(
    name="smooth",
    summary="Apply the HMM and the sieve to any yearly class maps",
    example="maps.path=yearly.tif sieve.classes=[9] sieve.min_pixels=10 out=smoothed",
    settings=LandCoverSettings,
    keys=(
        f"device memory seed hmm {JOB_KEYS} out overwrite {_CURVE_KEYS} maps.path "
        "maps.first_year sieve"
    ),
    page=LAND_COVER_PAGE,
)
