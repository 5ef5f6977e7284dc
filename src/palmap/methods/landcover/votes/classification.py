"""Directs the classification of all tiles and years: which blocks are left, and in what order."""

import logging
from collections.abc import Iterable

from rasterio.windows import Window

from palmap.core.blocks import overlap
from palmap.engine.imagery_blocks import group_into_runs, plan_year_blocks
from palmap.engine.job import Job
from palmap.methods.landcover.votes.block_classifier import BlockClassifier, BlockRun
from palmap.methods.landcover.votes.scale_check import refuse_small_scales
from palmap.methods.landcover.votes.vote_cache import CacheEntry, TileYear
from palmap.models.palm import Palm

log = logging.getLogger(__name__)

_FEW_RUNS_PER_WORKER = 4


class Classification:
    """Fills entries of the vote cache. Making one plans the blocks, or refuses too little `memory`.

    Args:
        job: Runs the blocks, and notes the tiles that cannot be read.
        model: The networks.
        entries: The imagery and the stores of each tile and year.
        precision: The floating-point type in which the networks run.
    """

    def __init__(
        self, job: Job, model: Palm, entries: dict[TileYear, CacheEntry], precision: str
    ) -> None:
        self._job = job
        self._entries = entries
        self._classifier = BlockClassifier(model, entries, precision)
        fixed_bytes, pixel_bytes = model.memory_needs()
        self._windows = {
            tile_year: plan_year_blocks(
                job.runner, entry.reader, fixed_bytes, pixel_bytes, model.halo
            )
            for tile_year, entry in entries.items()
        }

    def classify_pending_blocks(self) -> None:
        """Classify the blocks that the cache lacks, in two waves.

        Each tile's last year is in the first. Its votes speed up the earlier years, and tell them
        which pixels still need a species.
        """
        last_years = {tile_year.tile: tile_year for tile_year in sorted(self._entries)}
        first_wave, second_wave = self._plan_waves(last_years)
        block_counts = self._job.block_counts["votes"]
        if reused := block_counts["reused"]:
            log.info("%d of %d blocks are classified already", reused, block_counts.total())

        self._classify("Classifying the last year", first_wave)
        refuse_small_scales(last_years.values(), self._entries, self._job.skipped)
        self._classify("Classifying the earlier years", second_wave)
        self._classifier.spare_buffers.clear()
        refuse_small_scales(self._entries, self._entries, self._job.skipped)

    def add_missing_species(self, lacking_species: Iterable[tuple[TileYear, Window]]) -> None:
        """Classify cached blocks again where they have become some pixels' last observed year."""
        blocks: dict[TileYear, list[Window]] = {}
        for tile_year, lacking_window in lacking_species:
            blocks.setdefault(tile_year, []).extend(
                window for window in self._windows[tile_year] if overlap(window, lacking_window)
            )
        runs: list[BlockRun] = []
        for tile_year, windows in blocks.items():
            distinct_windows = list(dict.fromkeys(windows))
            runs += self._plan_runs(tile_year, distinct_windows, species_everywhere=True)
        self._classify("Naming species", runs)
        self._classifier.spare_buffers.clear()

    def _plan_waves(self, last_years: dict[str, TileYear]) -> tuple[list[BlockRun], list[BlockRun]]:
        def years_before_last(tile_year: TileYear) -> int:
            return last_years[tile_year.tile].year - tile_year.year

        first_wave: list[BlockRun] = []
        second_wave: list[BlockRun] = []
        for tile_year in sorted(self._entries, key=years_before_last):
            stores = self._entries[tile_year].stores
            windows = self._job.pending_windows("votes", self._windows[tile_year], stores)
            # Earlier years join a first wave that would leave some workers waiting.
            has_idle_workers = 0 < len(first_wave) < self._job.runner.workers
            if years_before_last(tile_year) == 0 or has_idle_workers:
                first_wave += self._plan_runs(tile_year, windows, species_everywhere=True)
            else:
                second_wave += self._plan_runs(tile_year, windows, species_everywhere=False)
        return first_wave, second_wave

    def _plan_runs(
        self, tile_year: TileYear, windows: list[Window], species_everywhere: bool
    ) -> list[BlockRun]:
        runs = group_into_runs(self._entries[tile_year].reader, windows)
        # Of a few blocks the largest go first, so that the workers end together. Many keep their
        # order: what a stopped job leaves is then one piece, which blocks of any size can reuse.
        if len(runs) <= _FEW_RUNS_PER_WORKER * self._job.runner.workers:
            runs.sort(key=lambda run: run[0].height * run[0].width, reverse=True)
        return [BlockRun(tile_year, run, species_everywhere) for run in runs]

    def _classify(self, title: str, runs: list[BlockRun]) -> None:
        skipped = self._job.skipped

        def is_still_wanted(run: BlockRun) -> bool:
            return run.tile_year.tile not in skipped.tiles

        runner = self._job.runner
        for run, error in runner.run_catching_errors(
            title, self._classifier, runs, is_still_wanted
        ):
            if error:
                skipped.skip(run.tile_year.tile, error)
                continue
            for window in run.windows:
                for store in self._entries[run.tile_year].stores:
                    store.mark_written(window)
