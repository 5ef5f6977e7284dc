"""How raw scenes are prepared. docs/preparation.md describes every key."""

from dataclasses import dataclass, field
from typing import NamedTuple

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.settings import PathSettings, path_field
from palmap.data.settings import CompositeSettings
from palmap.engine.command import READING_KEYS, Command, ReportPage
from palmap.engine.settings import JobSettings

STEPS = "select", "register", "toa", "brdf", "terrain", "clouds", "mosaic"
_FILE_SECTIONS = {"register": "reference", "terrain": "dem"}  # the steps that need a file


class CloudThresholds(NamedTuple):
    """The limits of the cloud rules (LAPAN 2014, section 6.6), in top-of-atmosphere reflectance.

    Attributes:
        certain: The mean of blue, green and red above which a pixel is certain cloud.
        possible: The same for possible cloud.
        bare: Either needs 2 blue - green - red + 2 nir - 2 swir2 above this, unlike bare land.
        colder: The kelvin below clear ground from which a pixel is certain cloud.
        shadow: The mean of nir and swir1 under which a pixel is dark enough for shadow.
        water: Shadow also needs green + red - swir1 under this, unlike water.
    """

    certain: float
    possible: float
    bare: float
    colder: float
    shadow: float
    water: float


THRESHOLD_PRESETS = {
    "light": CloudThresholds(0.28, 0.17, 0.15, 26, 0.11, 0.10),
    "medium": CloudThresholds(0.22, 0.13, 0.10, 18, 0.13, 0.10),
    "heavy": CloudThresholds(0.18, 0.11, 0.05, 12, 0.15, 0.12),
}


@dataclass
class SelectSettings:
    """The keys of the step `select`.

    Attributes:
        most: The most scenes to take for one tile and year.
        min_gain: The least share of the land that a further scene must add.
    """

    most: int = 4
    min_gain: float = 0.01

    def __post_init__(self) -> None:
        check_range("select.most", self.most, 1)
        check_range("select.min_gain", self.min_gain, 0, 1)


@dataclass
class RegisterSettings:
    """The keys of the step `register`. All lengths are in the scene's pixels.

    Attributes:
        chip: The edge of the squares that are matched.
        search: How far each is sought, to every side.
        correlation: The least that a match must have.
        max_rms: The greatest RMS error of the check points that passes.
        max_shift: Their greatest mean error that passes.
    """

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
    """The sun of scenes without metadata.

    Attributes:
        elevation: Degrees above the horizon.
        azimuth: Degrees clockwise from north.
    """

    elevation: float | None = None
    azimuth: float | None = None

    def __post_init__(self) -> None:
        check_range("sun.elevation", self.elevation, 1, 90)
        check_range("sun.azimuth", self.azimuth, -180, 360)


@dataclass
class ToaSettings:
    """The calibration of GeoTIFFs that hold digital numbers and came without metadata.

    Attributes:
        satellite: The number of their Landsat. By default it is guessed.
        gains: To radiance, for each band of TM or ETM+.
        biases: Likewise.
    """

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
    """The keys of the step `brdf`.

    Attributes:
        zenith: Of the common sun, in degrees. By default, Landsat's mean one at the latitude.
    """

    zenith: float | None = None

    def __post_init__(self) -> None:
        check_range("brdf.zenith", self.zenith, 0, 75)


@dataclass
class TerrainSettings:
    """The keys of the step `terrain`.

    Attributes:
        forest: Polygons or a raster of the land to fit on. By default, all clear land.
        c: By band, coefficients to use in place of fitted ones.
    """

    forest: str | None = path_field()
    c: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for band, coefficient in self.c.items():
            check_range(f"terrain.c.{band}", coefficient, 0)


@dataclass
class CloudSettings:
    """The keys of the step `clouds`.

    Attributes:
        thresholds: One of THRESHOLD_PRESETS. The six keys after it override its `CloudThresholds`.
        heights_m: The lowest and the highest cloud whose shadow is sought.
        buffer: The pixels that are added around cloud and shadow.
        qa: Whether the product's quality layer masks too.
        add: Polygons to add to the mask of every scene.
        delete: Polygons to delete from it.
    """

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
        check_choice("clouds.thresholds", self.thresholds, THRESHOLD_PRESETS)
        check_range("clouds.buffer", self.buffer, 0, 32)
        for name, threshold in self.effective_thresholds._asdict().items():
            lowest, highest = (0, 200) if name == "colder" else (-2, 2)
            check_range(f"clouds.{name}", threshold, lowest, highest)
        if len(self.heights_m) != 2 or not 0 <= self.heights_m[0] <= self.heights_m[1] <= 20_000:
            raise InputError(
                f"clouds.heights_m={self.heights_m} must be [lowest,highest], up to 20000."
            )

    @property
    def effective_thresholds(self) -> CloudThresholds:
        """The chosen preset, with the thresholds that are set in its place."""
        overrides = {
            name: getattr(self, name)
            for name in CloudThresholds._fields
            if getattr(self, name) is not None
        }
        return THRESHOLD_PRESETS[self.thresholds]._replace(**overrides)


@dataclass
class MosaicSettings:
    """The keys of the step `mosaic`.

    Attributes:
        order: Parts of the names or dates of the scenes to lay on top, the topmost first.
    """

    order: list[str] = field(default_factory=list)


@dataclass
class PrepareSettings(CompositeSettings, JobSettings):
    """The keys of `palmap prepare`: a section for each step, and those below.

    Attributes:
        steps: Some of STEPS, in any order. None means all that have their files.
        reference: The imagery that `register` moves the scenes onto.
        sun: For scenes without metadata.
        dem: The heights in metres, as one raster or a folder of tiles.
    """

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
        for step, section in _FILE_SECTIONS.items():
            if step in (self.steps or ()) and self._lacks_file(step):
                raise InputError(f"The step {step} needs {section}.path. Give it, or leave it out.")

    @property
    def steps_to_run(self) -> list[str]:
        """The steps, in the order of STEPS. By default, all but those that lack their file."""
        if self.steps:
            return [step for step in STEPS if step in self.steps]
        return [step for step in STEPS if not self._lacks_file(step)]

    @property
    def masks_by_quality_layer(self) -> bool:
        """Whether a product's quality layer masks it. It does so for `mosaic` alone, too."""
        return self.clouds.qa and any(step in self.steps_to_run for step in ("clouds", "mosaic"))

    def _lacks_file(self, step: str) -> bool:
        return step in _FILE_SECTIONS and not getattr(self, _FILE_SECTIONS[step]).path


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
