"""The HMM or the CRF, over the years of each block."""

from copy import deepcopy
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from rasterio.windows import Window

from palmap.core.blocks import pad_window, slices_within
from palmap.engine.job import Block, Job
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import BEST, ENSEMBLE, SYMBOL, Sheet, Tile
from palmap.methods.landcover.settings import SieveSettings
from palmap.methods.landcover.sieve.patches import likeliest_other
from palmap.models.crf import Crf
from palmap.models.hmm import Hmm, decode
from palmap.models.settings import CrfSettings

STAGES = ("ensemble", "filtered", "smoothed", "hmm", "crf")
# The stores beside the stages: the class that a sieved pixel takes, and the posteriors.
OTHER, PROBABILITIES = "other", "probabilities"


class Smoothing(NamedTuple):
    """What follows the votes.

    Attributes:
        used: The model across years whose maps go on to the sieve.
        compared: Another, whose maps are only kept as a stage.
        sieved: The indices of the classes to sieve.
        of_maps: The votes are someone's maps. They have no stages, and get no probabilities.
        keeps_votes: The model only says which class a sieved pixel takes.
    """

    classes: int
    used: Hmm | Crf | None
    sieved: list[int]
    sieve: SieveSettings
    crf: CrfSettings = CrfSettings()
    compared: Hmm | Crf | None = None
    keep_stages: bool = False
    of_maps: bool = False
    keeps_votes: bool = False

    def acts(self, model: Hmm | Crf | None, years: int) -> bool:
        across = years > 1 or self.of_maps or (isinstance(model, Crf) and self.crf.neighbourhood)
        return model is not None and bool(across)

    def is_soft(self, years: int) -> bool:
        """Tell whether a record of so many years needs the networks' probabilities."""
        has_crf = isinstance(self.used, Crf) or isinstance(self.compared, Crf)
        return has_crf or not self.acts(self.used, years)

    def identity(self) -> list[object]:
        def numbers(model: Hmm | Crf | None) -> list[object]:
            parts = model.state_dict().values() if isinstance(model, Crf) else model or ()
            return [part.tolist() for part in parts]

        plain = self._replace(used=None, compared=None)
        own = [asdict(v) if isinstance(v, SieveSettings | CrfSettings) else v for v in plain]
        return [*own, numbers(self.used), numbers(self.compared)]

    def blocks(self, runner: Runner, tile: Tile) -> list[Window]:
        """Cut a tile into blocks that all years and classes fit in, with their halos."""
        years = len(tile.years)
        each = years * (16 + self.classes * (44 if self.is_soft(years) else 20))
        # With its halo, a square of n pixels has at most 2 n + 8 margin**2.
        return runner.plan_blocks(
            tile.grid.shape, each * (1 + bool(self.margin)), 8 * self.margin**2 * each
        )

    @property
    def margin(self) -> int:
        """Each round of the mean field reaches a pixel further, so this leaves no seam."""
        return self.crf.iterations if self.crf.neighbourhood else 0


@dataclass
class _Decode(Step[Block, None]):
    how: Smoothing
    sheets: dict[str, Sheet]
    stores: dict[str, dict[str, BlockStore]]

    def to(self, device: torch.device) -> None:
        used, compared = (m and deepcopy(m).to(device) for m in (self.how.used, self.how.compared))
        self.how = self.how._replace(used=used, compared=compared)
        super().to(device)

    def __call__(self, block: Block) -> None:
        how, stores = self.how, self.stores[block.tile]
        votes = self.sheets[block.tile].evidence(*block, 1 if how.of_maps else ENSEMBLE + 1)
        classes, posteriors = self._decoded(how.used, block, votes)
        layers = {
            "smoothed": votes[:, SYMBOL] if how.keeps_votes else classes,
            PROBABILITIES: posteriors,
        }
        if OTHER in stores:
            layers[OTHER] = likeliest_other(posteriors, layers["smoothed"], how.sieved)
        if how.keep_stages:
            layers |= {"ensemble": votes[:, ENSEMBLE], "filtered": votes[:, BEST]}
            for name in stores.keys() - layers.keys():
                layers[name] = self._decoded(how.compared, block, votes)[0]
        for name, store in stores.items():
            store.write(block.window, layers[name])

    def _decoded(
        self, model: Hmm | Crf | None, block: Block, votes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (year, y, x) classes and (year, class, y, x) probabilities."""
        how, sheet, (name, window) = self.how, self.sheets[block.tile], block
        if model is None or not how.acts(model, len(votes)):
            return votes[:, BEST], sheet.evidence(name, window, how.classes, soft=True)
        if isinstance(model, Crf):
            wider = pad_window(window, how.margin)
            chances = torch.as_tensor(
                sheet.evidence(name, wider, how.classes, True), device=self.device
            )
            decoded = model.decode(chances, how.crf.neighbourhood, how.crf.iterations)
            classes, posteriors = (
                part[..., *slices_within(wider, window)].cpu() for part in decoded
            )
            return classes.numpy(), posteriors.numpy()
        symbols = np.ascontiguousarray(votes[:, SYMBOL]).reshape(len(votes), -1)
        # Neighbours often share their whole history, so each run of them is decoded once.
        starts = np.r_[True, (symbols[:, 1:] != symbols[:, :-1]).any(axis=0)]
        run = (starts.cumsum() - 1).reshape(window.height, window.width)
        distinct = torch.as_tensor(symbols.compress(starts, axis=1), device=self.device)
        classes, posteriors = decode(model, distinct, np.diff(sheet.tiles[name].years).tolist())
        return classes.cpu().numpy().take(run, axis=-1), posteriors.cpu().numpy().take(run, axis=-1)


def decode_tiles(
    job: Job, sheets: dict[str, Sheet], how: Smoothing, folder: Path
) -> dict[str, dict[str, BlockStore]]:
    """Return each tile's stores: its stages, and OTHER and PROBABILITIES where they are needed."""
    names = ["smoothed", *[OTHER] * bool(how.sieved), *["ensemble", "filtered"] * how.keep_stages]
    if how.compared is not None:
        names.append("crf" if isinstance(how.compared, Crf) else "hmm")
    stores, blocks = {}, []
    for name, sheet in sheets.items():
        tile = sheet.tiles[name]
        own = stores[name] = {
            kind: BlockStore(folder / name / kind, len(tile.years)) for kind in names
        }
        if not how.of_maps:
            own[PROBABILITIES] = BlockStore(
                folder / name / PROBABILITIES, len(tile.years) * how.classes, "float32"
            )
        windows = how.blocks(job.runner, tile)
        blocks += [
            Block(name, w) for w in job.pending_windows("smoothing", windows, list(own.values()))
        ]
    for block, _ in job.runner.run("Decoding the years", _Decode(how, sheets, stores), blocks):
        for store in stores[block.tile].values():
            store.mark_written(block.window)
    return stores
