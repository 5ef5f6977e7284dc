"""Where the votes of each tile and year are kept, under a fingerprint of all that made them."""

import re
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from palmap.data.bands import require_model_bands
from palmap.data.fingerprint import code_version, digest_of
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.years import YearReader
from palmap.data.settings import DataSettings
from palmap.data.sources import mappable_years
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import CHANGED, Tile
from palmap.methods.landcover.votes.classification import TileYear, Year
from palmap.models.palm import Palm


class Evidence:
    """The years of all tiles. Nothing is written until they are classified."""

    def __init__(self, folder: Path, model: Palm, precision: str) -> None:
        self.folder, self.model, self.reduced = folder, model, precision != "float32"
        self.years: dict[Year, TileYear] = {}
        self.tiles: list[Tile] = []
        self._made_by = code_version(), model.fingerprint(), precision

    def add(self, cube: SceneCube, settings: DataSettings, is_soft: Callable[[int], bool]) -> None:
        """Add a tile. `is_soft` tells whether a record of so many years needs probabilities."""
        features, classes = self.model.features, len(self.model.legend.classes)
        require_model_bands(cube, features.bands, settings.path)
        years, found = mappable_years(cube, features.calendar, settings.min_coverage), []
        for year in years:
            reader = YearReader(cube, year, features.calendar.year_start, features.bands)
            folder = (
                self.folder / cube.name / f"{year}-{digest_of([self._made_by, reader.identity()])}"
            )
            votes = BlockStore(folder / "votes", CHANGED + self.reduced, durable=True)
            chances = BlockStore(folder / "chances", classes, "float32", durable=True)
            found.append(TileYear(reader, votes, chances if is_soft(len(years)) else None))
        self.years |= {(cube.name, year): own for year, own in zip(years, found, strict=True)}
        soft = tuple(own.chances for own in found if own.chances)
        self.tiles.append(
            Tile(cube.name, cube.grid, tuple(years), tuple(y.votes for y in found), soft)
        )

    def remove_replaced(self, tiles: Sequence[Tile]) -> None:
        """Remove what other models or older files gave for the same years of these tiles."""
        for tile in tiles:
            for year, store in zip(tile.years, tile.votes, strict=True):
                own = store.folder.parent
                for other in own.parent.glob("*"):
                    if other != own and re.fullmatch(rf"{year}-[0-9a-f]{{32}}", other.name):
                        shutil.rmtree(other, ignore_errors=True)

    def remove(self) -> None:
        for own in self.years.values():
            shutil.rmtree(own.votes.folder.parent, ignore_errors=True)
