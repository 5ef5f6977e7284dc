"""The plan of what follows the votes: a model across the years, then the sieve (section 3.1.5)."""

from dataclasses import asdict, dataclass, field, replace

from rasterio.windows import Window

from palmap.engine.runner import Runner
from palmap.methods.landcover.mosaics import TileVotes
from palmap.methods.landcover.settings import SieveSettings
from palmap.models.crf import Crf
from palmap.models.history.decoding import NEIGHBOUR_ROUNDS, decoding_memory
from palmap.models.history.file import describe_history_model
from palmap.models.history.model import HistoryModel
from palmap.models.hmm import Hmm
from palmap.models.settings import CrfSettings, HistorySettings

# A model that decodes all years of a pixel together.
Smoother = HistoryModel | Hmm | Crf

# What decoding takes for a pixel in one year, and in addition for each class.
_PIXEL_YEAR_BYTES = 16
_CLASS_BYTES_FROM_VOTES = 20
_CLASS_BYTES_FROM_PROBABILITIES = 44


@dataclass(frozen=True, eq=False)
class PostProcessing:
    """How the votes of single years become the final maps.

    Attributes:
        class_count: The number of classes.
        smoother: The model across years whose maps go on to the sieve. With None, the votes do.
        sieved_classes: The indices of the classes whose small patches are removed.
        sieve: The sieve's threshold and connectivity.
        crf: The CRF's neighbourhood.
        history: The neighbourhood of histories.
        shifts: For histories, the regional shifts of the canopy index, by mosaic and year.
        compared_smoothers: Other models across years, whose maps are only written as stages.
        keep_stages: Whether the maps before each step are written too.
        from_given_maps: The votes are the maps given to `smooth`. They have no stages, and get no
            probabilities.
        keeps_votes: The votes stand, and the smoother only says which class a sieved pixel takes.
    """

    class_count: int
    smoother: Smoother | None
    sieved_classes: list[int]
    sieve: SieveSettings
    crf: CrfSettings = field(default_factory=CrfSettings)
    history: HistorySettings = field(default_factory=HistorySettings)
    shifts: dict[str, dict[int, float]] = field(default_factory=dict)
    compared_smoothers: tuple[Hmm | Crf, ...] = ()
    keep_stages: bool = False
    from_given_maps: bool = False
    keeps_votes: bool = False

    @property
    def history_model(self) -> HistoryModel | None:
        """The smoother, if that is a model of histories."""
        return self.smoother if isinstance(self.smoother, HistoryModel) else None

    @property
    def crf_halo(self) -> int:
        """The pixels that are read around a block, so that the CRF's neighbourhood leaves no seam.

        Each round of the mean field reaches one pixel further.
        """
        return self.crf.iterations if self.crf.neighbourhood else 0

    @property
    def history_halo(self) -> int:
        """The same for the neighbourhood of histories."""
        return NEIGHBOUR_ROUNDS if self.history_model and self.history.neighbourhood else 0

    def with_hmm(self, hmm: Hmm | None) -> "PostProcessing":
        """Return the plan with this HMM in place of its present one, if it has one."""
        if hmm is None:
            return self
        compared = (hmm if isinstance(old, Hmm) else old for old in self.compared_smoothers)
        smoother = hmm if isinstance(self.smoother, Hmm) else self.smoother
        return replace(self, smoother=smoother, compared_smoothers=tuple(compared))

    def applies(self, smoother: Smoother | None, year_count: int) -> bool:
        """Tell whether a smoother is run on a record of so many years."""
        if smoother is None:
            return False
        uses_neighbours = isinstance(smoother, Crf) and bool(self.crf.neighbourhood)
        return year_count > 1 or self.from_given_maps or uses_neighbours

    def needs_probabilities(self, year_count: int) -> bool:
        """Tell whether a record of so many years needs the probabilities of all members."""
        smoothers = self.smoother, *self.compared_smoothers
        has_crf = any(isinstance(smoother, Crf) for smoother in smoothers)
        return has_crf or not self.applies(self.smoother, year_count)

    def plan_blocks(self, runner: Runner, tile: TileVotes) -> list[Window]:
        """Cut a tile into blocks whose years, classes and halo all fit in a worker's memory."""
        year_count = len(tile.years)
        if self.needs_probabilities(year_count):
            class_bytes = _CLASS_BYTES_FROM_PROBABILITIES
        else:
            class_bytes = _CLASS_BYTES_FROM_VOTES
        pixel_bytes = year_count * (_PIXEL_YEAR_BYTES + self.class_count * class_bytes)
        fixed_bytes = 0
        if self.history_model:
            fixed_bytes, pixel_year_bytes = decoding_memory(self.history_model)
            pixel_bytes += (tile.years[-1] - tile.years[0] + 1) * pixel_year_bytes
        halo = max(self.crf_halo, self.history_halo)
        if not halo:
            return runner.plan_blocks(tile.grid.shape, pixel_bytes, fixed_bytes)
        # With its halo, a square of n pixels has at most 2 n + 8 halo**2.
        fixed_bytes += 8 * halo**2 * pixel_bytes
        return runner.plan_blocks(tile.grid.shape, 2 * pixel_bytes, fixed_bytes)

    def identity(self) -> dict[str, object]:
        """Return the whole plan as plain values, to tell whether unfinished work followed it."""
        return asdict(replace(self, smoother=None, compared_smoothers=())) | {
            "smoother": _parameters(self.smoother),
            "compared_smoothers": list(map(_parameters, self.compared_smoothers)),
        }


def _parameters(smoother: Smoother | None) -> object:
    if smoother is None:
        return []
    if isinstance(smoother, HistoryModel):
        return describe_history_model(smoother)
    tensors = smoother.state_dict().values() if isinstance(smoother, Crf) else smoother
    return [tensor.tolist() for tensor in tensors]
