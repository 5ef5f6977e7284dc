"""How raw scenes are prepared. docs/preparation.md describes every key."""

from dataclasses import dataclass, field
from typing import NamedTuple

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.settings import PathSettings, path_field
from palmap.data.settings import CompositeSettings
from palmap.engine.command import READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings

STEPS = "select", "register", "toa", "brdf", "terrain", "clouds", "mosaic"


class Thresholds(NamedTuple):
    """The limits of the cloud rules, in top-of-atmosphere reflectance and kelvin."""

    certain: float
    possible: float
    bare: float
    colder: float
    shadow: float
    water: float


THRESHOLDS = {
    "light": Thresholds(0.28, 0.17, 0.15, 26, 0.11, 0.10),
    "medium": Thresholds(0.22, 0.13, 0.10, 18, 0.13, 0.10),
    "heavy": Thresholds(0.18, 0.11, 0.05, 12, 0.15, 0.12),
}


@dataclass
class SelectSettings:
    most: int = 4
    min_gain: float = 0.01

    def __post_init__(self) -> None:
        check_range("select.most", self.most, 1)
        check_range("select.min_gain", self.min_gain, 0, 1)


@dataclass
class RegisterSettings:
    chip: int = 32
    search: int = 10
    correlation: float = 0.85
    max_rms: float = 1.0
    max_shift: float = 0.3

    def __post_init__(self) -> None:
        check_range("register.chip", self.chip, 8, 128)
        check_range("register.search", self.search, 2, 100)
        check_range("register.correlation", self.correlation, 0, 1)
        check_range("register.max_rms", self.max_rms, 0)
        check_range("register.max_shift", self.max_shift, 0)


@dataclass
class SunSettings:
    elevation: float | None = None
    azimuth: float | None = None

    def __post_init__(self) -> None:
        check_range("sun.elevation", self.elevation, 1, 90)
        check_range("sun.azimuth", self.azimuth, -180, 360)


@dataclass
class ToaSettings:
    satellite: int | None = None
    gains: list[float] | None = None
    biases: list[float] | None = None

    def __post_init__(self) -> None:
        check_choice("toa.satellite", self.satellite or 4, (4, 5, 7, 8, 9))
        if len(self.gains or ()) != len(self.biases or ()):
            raise InputError("toa.gains and toa.biases must each have one number for every band.")
        for gain, bias in zip(self.gains or (), self.biases or (), strict=True):
            check_range("toa.gains", gain, 1e-9)
            check_range("toa.biases", bias, -1e6, 1e6)


@dataclass
class BrdfSettings:
    zenith: float | None = None

    def __post_init__(self) -> None:
        check_range("brdf.zenith", self.zenith, 0, 75)


@dataclass
class TerrainSettings:
    forest: str | None = path_field()
    c: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for band, value in self.c.items():
            check_range(f"terrain.c.{band}", value, 0)


@dataclass
class CloudSettings:
    thresholds: str = "medium"
    certain: float | None = None
    possible: float | None = None
    bare: float | None = None
    colder: float | None = None
    shadow: float | None = None
    water: float | None = None
    heights_m: list[float] = field(default_factory=lambda: [200, 8000])
    buffer: int = 3
    qa: bool = True
    add: str | None = path_field()
    delete: str | None = path_field()

    def __post_init__(self) -> None:
        check_choice("clouds.thresholds", self.thresholds, THRESHOLDS)
        check_range("clouds.buffer", self.buffer, 0, 32)
        for name, value in self.limits._asdict().items():
            check_range(f"clouds.{name}", value, *((0, 200) if name == "colder" else (-2, 2)))
        if len(self.heights_m) != 2 or not 0 <= self.heights_m[0] <= self.heights_m[1] <= 20_000:
            raise InputError(
                f"clouds.heights_m={self.heights_m} must be [lowest,highest], up to 20000."
            )

    @property
    def limits(self) -> Thresholds:
        own = {name: getattr(self, name) for name in Thresholds._fields}
        return THRESHOLDS[self.thresholds]._replace(
            **{n: v for n, v in own.items() if v is not None}
        )


@dataclass
class MosaicSettings:
    order: list[str] = field(default_factory=list)


@dataclass
class PrepareSettings(CompositeSettings, JobSettings):
    steps: list[str] | None = None
    select: SelectSettings = field(default_factory=SelectSettings)
    reference: PathSettings = field(default_factory=PathSettings)
    register: RegisterSettings = field(default_factory=RegisterSettings)
    sun: SunSettings = field(default_factory=SunSettings)
    toa: ToaSettings = field(default_factory=ToaSettings)
    brdf: BrdfSettings = field(default_factory=BrdfSettings)
    dem: PathSettings = field(default_factory=PathSettings)
    terrain: TerrainSettings = field(default_factory=TerrainSettings)
    clouds: CloudSettings = field(default_factory=CloudSettings)
    mosaic: MosaicSettings = field(default_factory=MosaicSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps == []:
            raise InputError("steps=[] names no step. Name some, or leave it out for all.")
        for step in self.steps or ():
            check_choice("steps", step, STEPS)
        for step, key in (("register", "reference"), ("terrain", "dem")):
            if step in (self.steps or ()) and not getattr(self, key).path:
                raise InputError(f"The step {step} needs {key}.path. Give it, or leave it out.")

    @property
    def wanted(self) -> list[str]:
        """The steps in their own order. By default, all but those that lack their file."""
        files = {"register": self.reference.path, "terrain": self.dem.path}
        return [s for s in STEPS if (s in self.steps if self.steps else files.get(s, True))]


PREPARE = Command(
    name="prepare",
    summary="Register, correct, mask and mosaic raw scenes",
    example="data.path=landsat/ dem.path=srtm.tif out=prepared",
    settings=PrepareSettings,
    keys=(
        "device memory seed executor workers block dask season steps select reference "
        f"register sun toa brdf dem terrain clouds mosaic out overwrite {READING_KEYS}"
    ),
    page=ReportPage("Scene preparation", "palmap.methods.prepare.report:describe"),
)
