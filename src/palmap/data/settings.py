"""What to read, and how to understand it. docs/configuration.md describes every key."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from palmap.core.errors import InputError, check_range


@dataclass
class DataSettings:
    path: str | None = None
    dates: str | None = None
    year_start: int | None = None
    scale: float | None = None
    check_scale: bool = True
    folds: str | None = None
    bands: list[str] | None = None
    day_first: bool | None = None
    min_coverage: float = 0.75

    def __post_init__(self) -> None:
        check_range("data.year_start", self.year_start, 1, 12)
        check_range("data.scale", self.scale, 1e-12)
        check_range("data.min_coverage", self.min_coverage, 0, 1)
        if self.bands == []:
            raise InputError("data.bands=[] names no band. Name some, or leave it out for all.")


@dataclass
class LabelSettings:
    path: str | None = None
    plantation_map: str | None = None
    plantation_year: int | None = None
    purity: float = 0.9
    evi_tolerance: float = 0.05
    per_type: int = 2000
    unlabelled_pixels: int = 8000

    def __post_init__(self) -> None:
        check_range("labels.purity", self.purity, 0, 1)
        check_range("labels.evi_tolerance", self.evi_tolerance, 0)
        check_range("labels.per_type", self.per_type, 1)
        check_range("labels.unlabelled_pixels", self.unlabelled_pixels, 0)

    def year_of_plantation_map(self, mapped: Sequence[int]) -> int:
        """Return `plantation_year`, which must be a mapped year; by default the last."""
        year = mapped[-1] if self.plantation_year is None else self.plantation_year
        if year not in mapped:
            raise InputError(
                f"labels.plantation_year={year} is not among the mapped years, {list(mapped)}."
            )
        return year


@dataclass
class LegendSettings:
    path: str | None = None
    classes: dict[str, list[str]] = field(default_factory=dict)
    rest: str | None = None
    ignore: list[str] = field(default_factory=list)
    codes: dict[int, str] = field(default_factory=dict)
    plantation: str | None = None
    sieve: list[str] | None = None
    bare_soil: list[str] = field(default_factory=list)
    species: dict[int, str] = field(default_factory=dict)


@dataclass
class MapSettings:
    path: str | None = None
    first_year: int | None = None


@dataclass
class BlockSettings:
    size: int = 512

    def __post_init__(self) -> None:
        check_range("block.size", self.size, 1)
