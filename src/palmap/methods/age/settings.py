"""The settings of `palmap age`. docs/age.md describes every key."""

from dataclasses import dataclass, field
from typing import NamedTuple

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.legend import name_key
from palmap.data.settings import CompositeSettings
from palmap.engine.command import JOB_KEYS, READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings


class CoefficientRanges(NamedTuple):
    """The least and the greatest coefficients of one species' curve, NDVI = a ln(age) + b.

    Attributes:
        a: The range of the growth rate.
        b: The range of the NDVI in the planting year.
    """

    a: tuple[float, float]
    b: tuple[float, float]


@dataclass
class GrowthSettings:
    """What counts as a growing stand. The default ranges are for rubber (the paper's table 1).

    Attributes:
        a, b: The least and the greatest coefficients of NDVI = a ln(age) + b.
        species: By species name, the ranges of `a` or `b` that replace those.
        bare: The NDVI that a planting year must be under, in the published rule.
        spread: The standard deviation of `a` over the time windows that the published rule allows.
        min_probability: The probability above which a stand is reported, if the method has one.
        calibrate: Whether reference stands, if there are any, set the ranges.
        history: Whether the likelihood is that of histories on the canopy index, and not of NDVI's
            curves. By default, the bands decide.
    """

    a: list[float] = field(default_factory=lambda: [0.18, 0.34])
    b: list[float] = field(default_factory=lambda: [0.21, 0.38])
    species: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    bare: float = 0.4
    spread: float = 0.03
    min_probability: float = 0.3
    calibrate: bool = True
    history: bool | None = None

    def __post_init__(self) -> None:
        check_range("growth.bare", self.bare, -1, 1)
        check_range("growth.min_probability", self.min_probability, 0.01, 0.99)
        check_range("growth.spread", self.spread, 0)
        _check_coefficient_ranges("growth", {"a": self.a, "b": self.b})
        for species, ranges in self.species.items():
            _check_coefficient_ranges(f"growth.species.{species}", ranges)

    def ranges(self, species: str) -> CoefficientRanges:
        """Return the ranges that are set for a species, or else the general ones."""
        matching = (
            ranges for name, ranges in self.species.items() if name_key(name) == name_key(species)
        )
        overrides = next(matching, {})
        a = overrides.get("a", self.a)
        b = overrides.get("b", self.b)
        return CoefficientRanges((a[0], a[1]), (b[0], b[1]))


def _check_coefficient_ranges(section: str, ranges: dict[str, list[float]]) -> None:
    for name, ends in ranges.items():
        if name not in ("a", "b") or len(ends) != 2 or not -1 <= ends[0] < ends[1] <= 1:
            raise InputError(
                f"{section}.{name}={ends} must be a or b, as [least,greatest], within 1."
            )


@dataclass
class SegmentSettings:
    """How each year's NDVI is cut into image objects.

    Attributes:
        scale: About the contrast in NDVI that separates two objects.
        min_pixels: The size of the smallest object.
    """

    scale: float = 0.06
    min_pixels: int = 8

    def __post_init__(self) -> None:
        check_range("segments.scale", self.scale, 1e-6)
        check_range("segments.min_pixels", self.min_pixels, 1, 1000)


@dataclass
class AgeSettings(CompositeSettings, JobSettings):
    """All the settings of `palmap age`.

    Attributes:
        method: "likelihood", or "published" for the rule of Chen and others.
        objects: Whether each pixel takes the mean NDVI of its image object. Histories take none.
    """

    method: str = "likelihood"
    objects: bool = True
    growth: GrowthSettings = field(default_factory=GrowthSettings)
    segments: SegmentSettings = field(default_factory=SegmentSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, ("likelihood", "published"))
        if self.method == "published" and self.growth.history:
            raise InputError("The published rule decodes no histories. Leave out growth.history.")


AGE = Command(
    name="age",
    summary="Date planted stands from the return of their canopy",
    example="data.path=landsat/ season=[3,4] plantations.path=B out=ages",
    settings=AgeSettings,
    keys=(
        f"device memory seed {JOB_KEYS} season composite method objects growth segments out "
        f"overwrite {READING_KEYS} labels.path labels.column labels.layer labels.crs "
        "plantations"
    ),
    page=ReportPage("Stand age", "palmap.methods.age.report:describe"),
)
