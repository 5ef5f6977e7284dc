"""The cache of votes: a folder for each tile and year, named after all that its votes depend on.

The manual and the config keys call it the evidence.
"""

import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from palmap.data.bands import require_model_bands
from palmap.data.fingerprint import code_version, digest_of
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.years import YearReader
from palmap.data.settings import DataSettings
from palmap.data.sources import mappable_years
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import TileVotes
from palmap.methods.landcover.votes.halos import Neighbour, find_neighbours
from palmap.methods.landcover.votes.layers import CHANGED_LAYER, SPECIES_LAYER
from palmap.models.palm import Palm


class TileYear(NamedTuple):
    """One mapping year of the tile that has this name."""

    tile: str
    year: int


@dataclass(frozen=True, eq=False)
class CacheEntry:
    """The imagery of one tile and year, and the stores for what the networks make of it.

    Attributes:
        reader: Reads the imagery.
        votes: Has the layers that `votes.layers` lists.
        probabilities: Has a layer a class; None if nothing needs them.
        history_inputs: Has the quick probabilities of `Predictor.vote`, and last the canopy index;
            None without a model of histories.
        neighbours: The tiles from which a spatial model takes its halo.
    """

    reader: YearReader
    votes: BlockStore
    probabilities: BlockStore | None
    history_inputs: BlockStore | None
    neighbours: tuple[Neighbour, ...] = ()

    @property
    def folder(self) -> Path:
        """The folder that holds the stores."""
        return self.votes.folder.parent

    @property
    def stores(self) -> list[BlockStore]:
        """The stores that a block must be in to count as classified."""
        return [store for store in (self.probabilities, self.history_inputs, self.votes) if store]


class VoteCache:
    """The entries that one run uses. Nothing is written until they are classified.

    Args:
        folder: Holds a folder for each tile.
        model: The model that votes.
        precision: The floating-point type in which it runs.

    Attributes:
        entries: The entry of each tile and year that was added.
        tiles: The same stores, by tile.
    """

    def __init__(self, folder: Path, model: Palm, precision: str) -> None:
        self.entries: dict[TileYear, CacheEntry] = {}
        self.tiles: list[TileVotes] = []
        self._folder = folder
        self._model = model
        self._classifier_identity = code_version(), model.fingerprint(), precision
        last_layer = SPECIES_LAYER if precision == "float32" else CHANGED_LAYER
        self._layer_count = last_layer + 1

    def add_tile(
        self,
        cube: SceneCube,
        cubes: Sequence[SceneCube],
        settings: DataSettings,
        needs_probabilities: Callable[[int], bool],
    ) -> None:
        """Add an entry for each year of a tile that can be mapped.

        Args:
            cube: The tile's imagery. It must have the model's bands.
            cubes: That of all tiles, in which a spatial model finds its halo.
            settings: Its `min_coverage` says which years can be mapped.
            needs_probabilities: Tells whether a record of so many years needs them stored.
        """
        features = self._model.features
        require_model_bands(cube, features.bands, settings.path)
        years = tuple(mappable_years(cube, features.calendar, settings.min_coverage))
        with_probabilities = needs_probabilities(len(years))
        entries = {
            TileYear(cube.name, year): self._open_entry(cube, cubes, year, with_probabilities)
            for year in years
        }
        self.entries |= entries
        votes = tuple(entry.votes for entry in entries.values())
        probabilities = tuple(
            entry.probabilities for entry in entries.values() if entry.probabilities
        )
        history_inputs = tuple(
            entry.history_inputs for entry in entries.values() if entry.history_inputs
        )
        self.tiles.append(
            TileVotes(cube.name, cube.grid, years, votes, probabilities, history_inputs)
        )

    def _open_entry(
        self, cube: SceneCube, cubes: Sequence[SceneCube], year: int, with_probabilities: bool
    ) -> CacheEntry:
        features = self._model.features
        reader = YearReader(cube, year, features.calendar.year_start, features.bands)
        neighbours = tuple(find_neighbours(self._model, cube, cubes, year))
        readers = reader, *(neighbour.reader for neighbour in neighbours)
        fingerprint = digest_of([self._classifier_identity, *map(YearReader.identity, readers)])
        folder = self._folder / cube.name / f"{year}-{fingerprint}"
        votes = BlockStore(folder / "votes", self._layer_count, durable=True)
        class_count = len(self._model.legend.classes)
        # Opening a store also clears it of abandoned drafts, so this is done in any case.
        probabilities = BlockStore(folder / "chances", class_count, "float32", durable=True)
        history_inputs = None
        if history := self._model.history:
            inputs_folder = folder / f"history-{digest_of(history.index)}"
            history_inputs = BlockStore(inputs_folder, class_count + 1, "float16", durable=True)
        return CacheEntry(
            reader, votes, probabilities if with_probabilities else None, history_inputs, neighbours
        )

    def remove_entries(self) -> None:
        """Remove this run's entries from the disk."""
        for entry in self.entries.values():
            shutil.rmtree(entry.folder, ignore_errors=True)

    def remove_outdated_entries(self, tiles: Sequence[TileVotes]) -> None:
        """Remove what other models or older files gave for the same years of these tiles."""
        for tile in tiles:
            for year in tile.years:
                current_folder = self.entries[TileYear(tile.name, year)].folder
                for folder in current_folder.parent.glob("*"):
                    is_same_year = re.fullmatch(rf"{year}-[0-9a-f]{{32}}", folder.name)
                    if is_same_year and folder != current_folder:
                        shutil.rmtree(folder, ignore_errors=True)
