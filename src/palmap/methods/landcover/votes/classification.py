"""Runs the networks over the blocks of every tile and year, and keeps their votes as evidence."""

import logging
import math
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from rasterio.windows import Window

from palmap.core.blocks import overlap
from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.data.imagery.years import YearReader
from palmap.data.rasters.hdf4 import keep_files_open
from palmap.engine.imagery_blocks import group_into_runs, plan_year_blocks
from palmap.engine.job import Job
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.mosaics import CHANGED, ENSEMBLE, SYMBOL
from palmap.models.palm import Palm, Votes

log = logging.getLogger(__name__)

_SCALE_SAMPLE = 256  # pixels of each block that the scale check looks at
_CHECKED = 2**16  # pixels of a tile, each year, that are classified at full precision too
_BRIGHT, _DIM = "scale_fits", "scale_too_small.txt"


@dataclass(frozen=True, eq=False)
class TileYear:
    """What is read, and where its evidence goes. `chances` is None if nothing needs them."""

    reader: YearReader
    votes: BlockStore
    chances: BlockStore | None

    @property
    def stores(self) -> list[BlockStore]:
        return [self.chances, self.votes] if self.chances else [self.votes]


Year = tuple[str, int]


class _Run(NamedTuple):
    """Blocks to be read in order. `every_species` names one whatever the vote."""

    year: Year
    windows: Sequence[Window]
    every_species: bool


@dataclass
class _Classify(Step[_Run, None]):
    model: Palm
    years: dict[Year, TileYear]
    precision: str

    # The memory of finished blocks, to use again: fresh memory is slow to touch, and slower to pin.
    spare: list[torch.Tensor] = field(default_factory=list)

    def __call__(self, run: _Run) -> None:
        reader, largest = self.years[run.year].reader, max(w.height * w.width for w in run.windows)
        layers, kind = (len(reader.days), len(reader.bands)), getattr(torch, reader.dtype.name)
        with self._room(math.prod(layers) * largest * kind.itemsize) as room, keep_files_open():
            for window in run.windows:
                shape = *layers, window.height, window.width
                stored = room[: math.prod(shape) * kind.itemsize].view(kind).view(shape)
                reader.read(window, stored.numpy())
                self._classify(run, window, stored)

    @contextmanager
    def _room(self, size: int) -> Iterator[torch.Tensor]:
        room = None
        with suppress(IndexError):
            room = self.spare.pop()
        if room is None or len(room) < size:
            del room
            pinned = self.device.type == "cuda"
            room = (
                torch.empty(size, dtype=torch.uint8, pin_memory=True)
                if pinned
                else torch.from_numpy(np.empty(max(8, size), np.uint8))
            )
        yield room
        self.spare.append(room)

    def _classify(self, run: _Run, window: Window, stored: torch.Tensor) -> None:
        own = self.years[run.year]
        reader, shape = own.reader, (window.height, window.width)
        stored, later = stored.flatten(2), np.full(shape, MISSING, dtype=np.uint8)
        if not run.every_species:
            last = self.years[max(year for year in self.years if year[0] == run.year[0])]
            (later,) = last.votes.read(window, slice(ENSEMBLE, ENSEMBLE + 1))

        def classified(pixels: torch.Tensor, later: np.ndarray | None, soft: bool) -> Votes:
            coding = None if reader.coding is None else torch.as_tensor(reader.coding)
            likely = None if later is None else torch.as_tensor(later.ravel())
            # A pixel's species comes from its last observed year, which may be this one.
            needed = None if likely is None else likely == MISSING
            votes = self.model(pixels, torch.as_tensor(reader.days), needed, coding, soft, likely)
            return Votes(*(part.cpu() for part in votes))

        reduced = self.precision != "float32"
        with torch.autocast(
            self.device.type, getattr(torch, self.precision) if reduced else None, reduced
        ):
            votes = classified(stored, later, own.chances is not None)
        layers = [
            votes.symbol.numpy(),
            votes.best.numpy(),
            votes.ensemble.numpy(),
            votes.species.numpy(),
        ]
        observed = np.flatnonzero(layers[SYMBOL] != MISSING)
        if len(observed):
            sample = stored.numpy()[:, :, observed[:: 1 + len(observed) // _SCALE_SAMPLE]]
            self._check_scale(reader.to_physical(sample), run.year, own.votes.folder)
        if reduced:
            checked = observed[_is_checked(reader, window).ravel()[observed]]
            exact = classified(torch.from_numpy(stored.numpy().take(checked, axis=2)), None, False)
            layers.append(np.full_like(layers[SYMBOL], MISSING))
            layers[CHANGED][checked] = exact.best.numpy() != votes.best.numpy()[checked]
        if own.chances:
            own.chances.write(window, votes.probabilities.numpy())
        own.votes.write(window, np.stack(layers))

    def _check_scale(self, values: np.ndarray, year: Year, folder: Path) -> None:
        """Refuse values that are too large. Small ones may be water, so they are only noted."""
        source = f"{year[0]} in {year[1]}"
        folder.mkdir(parents=True, exist_ok=True)
        try:
            self.model.features.check_scale(values, source)
            (folder / _BRIGHT).touch()
        except InputError as error:
            self.model.features.check_scale(values, source, whole=False)
            (folder / _DIM).write_text(str(error), encoding="utf-8")


def _is_checked(reader: YearReader, window: Window) -> np.ndarray:
    """Mark the pixels of a lattice that spans the tile."""
    grid = reader.cube.grid
    step = max(1, int((grid.height * grid.width / _CHECKED) ** 0.5))
    rows, cols = (np.arange(*span) % step == 0 for span in window.toranges())
    return np.outer(rows, cols)


class Classification:
    """Fills the stores of some tiles' years. Making one plans the blocks, or refuses `memory`."""

    def __init__(self, job: Job, model: Palm, years: dict[Year, TileYear], precision: str) -> None:
        self.job, self.years, self.step = job, years, _Classify(model, years, precision)
        self.windows = {
            year: plan_year_blocks(job.runner, own.reader, *model.memory_needs())
            for year, own in years.items()
        }

    def run(self) -> None:
        """Classify what is not yet known: first each tile's last year, on which the others lean."""
        waves: tuple[list[_Run], list[_Run]] = [], []
        last = dict(sorted(self.years))
        for year in sorted(self.years, key=lambda year: year[1] - last[year[0]], reverse=True):
            windows = self.job.pending_windows("votes", self.windows[year], self.years[year].stores)
            # Further years join the first wave, so that no worker waits for it.
            first = year[1] == last[year[0]] or 0 < len(waves[0]) < self.job.runner.workers
            waves[not first].extend(self._runs(year, windows, first))
        count = self.job.block_counts["votes"]
        if count["reused"]:
            log.info("%d of %d blocks are classified already", count["reused"], count.total())
        self._classify("Classifying the last year", waves[0])
        self._check_scale(last.items())
        self._classify("Classifying the earlier years", waves[1])
        self.step.spare.clear()
        self._check_scale(self.years)

    def name_species(self, lacking: Iterable[tuple[Year, Window]]) -> None:
        """Classify blocks again that have become some pixels' last observed year."""
        again: dict[Year, dict[Window, None]] = {}
        for year, part in lacking:
            again.setdefault(year, {}).update(
                {w: None for w in self.windows[year] if overlap(w, part)}
            )
        runs = [run for year, own in again.items() for run in self._runs(year, list(own), True)]
        self._classify("Naming species", runs)
        self.step.spare.clear()

    def _runs(self, year: Year, windows: list[Window], every_species: bool) -> list[_Run]:
        runs = group_into_runs(self.years[year].reader, windows)
        # Of a few blocks the largest go first, so that the workers end together. Many keep their
        # order: what a stopped job leaves is then one piece, which blocks of any size can reuse.
        if len(runs) <= 4 * self.job.runner.workers:
            runs.sort(key=lambda run: -run[0].height * run[0].width)
        return [_Run(year, run, every_species) for run in runs]

    def _classify(self, title: str, runs: list[_Run]) -> None:
        omitted = self.job.skipped.tiles
        for run, error in self.job.runner.run_catching_errors(
            title, self.step, runs, lambda r: r.year[0] not in omitted
        ):
            if error:
                self.job.skipped.skip(run.year[0], error)
            for window in () if error else run.windows:
                for store in self.years[run.year].stores:
                    store.mark_written(window)

    def _check_scale(self, years: Iterable[Year]) -> None:
        def is_dim(year: Year) -> bool:
            folder = self.years[year].votes.folder
            return (folder / _DIM).exists() and not (folder / _BRIGHT).exists()

        for year in filter(is_dim, years):
            message = (self.years[year].votes.folder / _DIM).read_text(encoding="utf-8")
            for other in [y for y in self.years if y[0] == year[0] and is_dim(y)]:
                shutil.rmtree(self.years[other].votes.folder.parent)
            self.job.skipped.skip(year[0], message)
