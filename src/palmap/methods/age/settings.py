"""How stands are dated. docs/age.md describes every key."""

from dataclasses import dataclass, field
from typing import NamedTuple

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.legend import name_key
from palmap.data.settings import CompositeSettings
from palmap.engine.command import JOB_KEYS, READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings


class Ranges(NamedTuple):
    """The least and the greatest a and b of NDVI = a ln(age) + b."""

    a: tuple[float, float]
    b: tuple[float, float]


@dataclass
class GrowthSettings:
    a: list[float] = field(default_factory=lambda: [0.18, 0.34])
    b: list[float] = field(default_factory=lambda: [0.21, 0.38])
    species: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    bare: float = 0.4
    spread: float = 0.03
    min_probability: float = 0.3
    calibrate: bool = True

    def __post_init__(self) -> None:
        check_range("growth.bare", self.bare, -1, 1)
        check_range("growth.min_probability", self.min_probability, 0.01, 0.99)
        check_range("growth.spread", self.spread, 0)
        sets = {"growth": {"a": self.a, "b": self.b}}
        for prefix, own in (
            sets | {f"growth.species.{n}": s for n, s in self.species.items()}
        ).items():
            for name, ends in own.items():
                if name not in ("a", "b") or len(ends) != 2 or not -1 <= ends[0] < ends[1] <= 1:
                    raise InputError(
                        f"{prefix}.{name}={ends} must be a or b, as [least,greatest], within 1."
                    )

    def ranges(self, species: str) -> Ranges:
        own = next(
            (s for name, s in self.species.items() if name_key(name) == name_key(species)), {}
        )
        a, b = own.get("a", self.a), own.get("b", self.b)
        return Ranges((a[0], a[1]), (b[0], b[1]))


@dataclass
class SegmentSettings:
    scale: float = 0.06
    min_pixels: int = 8

    def __post_init__(self) -> None:
        check_range("segments.scale", self.scale, 1e-6)
        check_range("segments.min_pixels", self.min_pixels, 1, 1000)


@dataclass
class AgeSettings(CompositeSettings, JobSettings):
    method: str = "likelihood"
    objects: bool = True
    growth: GrowthSettings = field(default_factory=GrowthSettings)
    segments: SegmentSettings = field(default_factory=SegmentSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, ("likelihood", "published"))


AGE = Command(
    name="age",
    summary="Date planted stands from their yearly NDVI",
    example="data.path=landsat/ season=[3,4] plantations.path=B out=ages",
    settings=AgeSettings,
    keys=(
        f"device memory seed {JOB_KEYS} season composite method objects growth segments out "
        f"overwrite {READING_KEYS} labels.path labels.column labels.layer labels.crs "
        "plantations"
    ),
    page=ReportPage("Stand age", "palmap.methods.age.report:describe"),
)
