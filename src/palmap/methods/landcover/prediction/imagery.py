"""A run of `predict` on imagery: it gets the votes of all tiles, and records what was done."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path

from palmap.core.changes import SINGLE_YEAR_NOTICE
from palmap.core.errors import format_list
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.discovery import DiscoveredImagery
from palmap.data.json_files import write_json
from palmap.engine.job import Job, SkippedTiles, open_job
from palmap.engine.run_folder import run_folder
from palmap.methods.landcover.histories.regions import join_records, sample_region
from palmap.methods.landcover.mosaics import TileVotes, group_into_mosaics
from palmap.methods.landcover.outputs.maps import output_names
from palmap.methods.landcover.post_processing import PostProcessing
from palmap.methods.landcover.prediction.model import (
    model_coding,
    nothing_observed_error,
    tune_and_save_history,
    tunes_history,
    tunes_hmm,
)
from palmap.methods.landcover.settings import PREDICT, LandCoverSettings
from palmap.methods.landcover.votes.classification import Classification
from palmap.methods.landcover.votes.statistics import VoteStatistics, vote_statistics
from palmap.methods.landcover.votes.verification import verify_files
from palmap.methods.landcover.votes.vote_cache import VoteCache
from palmap.models.checkpoint import weights_checksum
from palmap.models.palm import Palm

_DEFAULT_CACHE_FOLDER = ".evidence"


@dataclass(frozen=True, eq=False)
class ImageryRun:
    """What the steps of `predict` on imagery share.

    Attributes:
        model: The model, as the settings set it up.
        settings: The run's settings.
        job: Runs the blocks, and notes the tiles that are left out.
        cache: Holds the votes of each tile and year.
        folder: The staging folder, whose files move into `out` if the run succeeds.
    """

    model: Palm
    settings: LandCoverSettings
    job: Job
    cache: VoteCache
    folder: Path

    def plan_tiles(self, cubes: Sequence[SceneCube], plan: PostProcessing) -> list[TileVotes]:
        """Return the tiles that can be mapped, as far as is known before they are classified."""
        for cube in cubes:
            with self.job.skipped.skipping_on_error(cube.name):
                self.cache.add_tile(cube, cubes, self.settings.data, plan.needs_probabilities)
        if self.settings.verify:
            verify_files(self.job, self.cache.entries)
        tiles = self.job.skipped.remaining(self.cache.tiles)
        for tile in tiles:
            plan.plan_blocks(self.job.runner, tile)  # too little memory is refused before the work
        return tiles

    def classify(self, tiles: Sequence[TileVotes]) -> tuple[list[TileVotes], VoteStatistics]:
        """Classify each year that the cache lacks, with the ensemble and the bare-soil filter.

        Returns:
            The tiles that were not left out on the way, and the statistics of their votes.
        """
        job = self.job
        classification = Classification(
            job, self.model, self.cache.entries, self.settings.precision
        )
        classification.classify_pending_blocks()
        tiles = job.skipped.remaining(tiles)
        has_species = self.model.species is not None
        statistics = vote_statistics(job.runner, tiles, self.settings.seed, has_species)
        if not statistics.observed_pixels:
            self.cache.remove_entries()
            raise nothing_observed_error(self.settings)
        classification.add_missing_species(statistics.lacking_species)
        return job.skipped.remaining(tiles), statistics

    def prepare_histories(self, tiles: Sequence[TileVotes], plan: PostProcessing) -> PostProcessing:
        """Return the plan with each mosaic's shifts, and with its histories tuned if need be."""
        if plan.history_model is None:
            return plan
        samples = {
            mosaic.name: sample_region(self.job.runner, mosaic, plan.history_model)
            for mosaic in group_into_mosaics(tiles)
        }
        probabilities, canopy = join_records(list(samples.values()))
        history = tune_and_save_history(
            self.model, probabilities, canopy, self.settings, self.folder
        )
        shifts = {name: sample.shifts for name, sample in samples.items()}
        return replace(plan, smoother=history, shifts=shifts)

    def write_legends(self) -> None:
        """Write the name of each code in legend.json, and in species.json if species are mapped."""
        coding = model_coding(self.model)
        write_json(self.folder / "legend.json", coding.legend)
        if coding.species:
            write_json(self.folder / "species.json", coding.species_legend)

    def write_summary(self, tiles: Sequence[TileVotes], statistics: VoteStatistics) -> None:
        """Write summary.json, with the model that made the maps of these tiles."""
        details: dict[str, object] = {
            "model": {
                "encoders": [spec.encoder for spec in self.model.specs],
                "bands": self.model.features.bands,
                "weights_sha256": weights_checksum(str(self.settings.checkpoint)),
            }
        }
        if self.settings.precision != "float32":
            details["precision"] = {
                "votes_checked": statistics.checked_votes,
                "votes_changed": statistics.changed_votes,
            }
        self.job.write_summary(self.folder, [tile.name for tile in tiles], details)

    def summary_lines(self, tiles: Sequence[TileVotes], statistics: VoteStatistics) -> list[str]:
        """Return what the user is to know of a single year, and of a reduced precision."""
        lines = []
        single_years = [tile.name for tile in tiles if len(tile.years) == 1]
        if self.model.history and single_years:
            lines.append(f"{format_list(single_years)}: {SINGLE_YEAR_NOTICE}")
        if self.settings.precision != "float32":
            lines.append(
                f"precision={self.settings.precision} changed {statistics.changed_votes} of the "
                f"{statistics.checked_votes} votes that were also made in float32"
            )
        return lines

    def clean_vote_cache(self, tiles: Sequence[TileVotes]) -> None:
        """Remove this run's votes if they are not to be kept, and else those that they outdate."""
        if not self.settings.evidence.keep:
            self.cache.remove_entries()
        elif self.settings.evidence.path is None:  # other runs may still use those of a shared one
            self.cache.remove_outdated_entries(tiles)


@contextmanager
def open_imagery_run(
    model: Palm, discovered: DiscoveredImagery, settings: LandCoverSettings
) -> Iterator[ImageryRun]:
    """Start the workers, and publish the run's files if the block ends without an error.

    Args:
        model: The model, as the settings set it up.
        discovered: A cube for each tile, and the files that cannot be read.
        settings: The run's settings.
    """
    if tunes_hmm(model, settings) or tunes_history(model, settings):
        # That brings Lightning, which the memory budget must count.
        import_module("palmap.training.stages.hmm")
    skipped = SkippedTiles.from_discovery(discovered, settings.on_error)
    tile_names = [cube.name for cube in discovered.cubes]
    outputs = [*output_names(tile_names), "legend.json", "species.json"]
    with run_folder(PREDICT, settings, outputs) as folder:
        out = folder.parent
        default_cache_folder = out / _DEFAULT_CACHE_FOLDER
        with open_job(settings, skipped, out, [default_cache_folder]) as job:
            cache_folder = Path(settings.evidence.path or default_cache_folder).expanduser()
            cache = VoteCache(cache_folder, model, settings.precision)
            yield ImageryRun(model, settings, job, cache, folder)
