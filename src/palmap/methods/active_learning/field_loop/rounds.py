"""`palmap query`."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, filterfalse, islice
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.data.bands import require_model_bands
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.imagery.years import YearReader
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.labels.legends import classes_of
from palmap.data.labels.point_files import write_points
from palmap.data.paths import existing_file, require_setting
from palmap.data.rasters.footprints import pixel_size_m
from palmap.data.settings import ShapeSettings
from palmap.data.sources import mappable_years
from palmap.data.tables.series import read_series
from palmap.data.tables.table import write_table
from palmap.engine.job import SkippedTiles, open_job
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.kernels.devices import choose_device
from palmap.methods.active_learning.field_loop import stand_ins as query_round
from palmap.methods.active_learning.field_loop import state as ledger
from palmap.methods.active_learning.field_loop.answers import from_imagery, from_table, read_answers
from palmap.methods.active_learning.field_loop.pixel_scores import score_tiles
from palmap.methods.active_learning.field_loop.state import Ledger, read_ledger
from palmap.methods.active_learning.regions import read_regions, require_season, spelt_as
from palmap.methods.active_learning.settings import QUERY, ActiveLearningSettings
from palmap.methods.active_learning.strategies import measure_of, uncertainty
from palmap.methods.active_learning.weighting import weighted
from palmap.models import checkpoint
from palmap.models.palm import Palm

log = logging.getLogger(__name__)

_ASKED = "queries.csv", "queries.gpkg"
_PIXELS_APART = 10
Pool = Samples | Sequence[SceneCube]


def query_labels(config: ActiveLearningSettings) -> RunResult:
    config = replace(config, legend=resolve_legend(config.legend))
    if len(config.strategy or ()) > 1:
        raise InputError("`palmap query` takes one strategy. `palmap adapt` compares several.")
    model = checkpoint.load_model(
        require_setting(config.checkpoint, "checkpoint", "a model/ folder")
    )
    model.features.checks_scale = config.data.check_scale
    config = replace(
        config, data=replace(config.data, year_start=model.features.calendar.year_start)
    )
    pool, year = _open(model, config)
    # A folder with a state is this loop's own, whatever the day's settings.
    goes_on = bool(config.out and (Path(config.out).expanduser() / ledger.FILES[0]).exists())
    with run_folder(
        QUERY, config, () if goes_on else (*_ASKED, *ledger.FILES), goes_on=goes_on
    ) as folder:
        book = read_ledger(folder.parent, model.features.bands)
        _take_answers(book, pool, year, model, config, folder)
        if len(waiting := book.waiting()):
            log.warning(
                "The %d points of %s have no labels yet, so no others are asked. Label some, or "
                'write "skip" for one', len(waiting), folder.parent / _ASKED[0],
            )  # fmt: skip
            if not any((folder.parent / name).exists() for name in _ASKED):
                write_points(folder / "queries", waiting[ledger.COLUMNS[:-1]])
        else:
            _ask(book, pool, year, model.to(choose_device(config.device)), config, folder)
        book.write(folder)
    return RunResult(folder.parent)


def _open(model: Palm, config: ActiveLearningSettings) -> tuple[Pool, int]:
    """Return the table's samples or the tiles, and the year to ask about."""
    features, data, found = model.features, config.data, discover_scenes(config.data)
    pool: Pool
    if isinstance(found, Path):
        require_model_bands(table := read_series(found, data), features.bands, found)
        pool = table.samples(features.calendar, features.bands, data.min_coverage)
        require_season(pool.days, features.calendar, data)
        features.check_scale(pool.subsample(5000, 0).values, found)
        years = set(pool.column("year"))
    else:
        for cube in (pool := found.require_all_readable()):
            require_model_bands(cube, features.bands, data.path)
        years = set.intersection(
            *(set(mappable_years(c, features.calendar, data.min_coverage)) for c in pool)
        )
    if not years or config.year not in (None, *years):
        raise InputError(
            f"year={config.year}, but all of {data.path} has only {sorted(map(int, years))}."
        )
    return pool, int(config.year or max(years))


def _take_answers(
    book: Ledger, pool: Pool, year: int, model: Palm, config: ActiveLearningSettings, folder: Path
) -> None:
    """Enter the labels of the files in `out`, and of `labels.path`."""
    files = {
        path.resolve(): ShapeSettings()
        for name in _ASKED
        if (path := folder.parent / name).exists()
    }
    given = config.labels.path and existing_file(config.labels.path, "labels.path").resolve()
    if given:
        files.pop(given, None)
        files[given] = config.labels
    for path, source in files.items() if book.rounds or given else ():
        answers = read_answers(path, source, config.data)
        if len(new := answers[book.locate(answers) < 0]):
            new = new.drop_duplicates(["sample_id", "longitude", "latitude", "year"])
            if isinstance(pool, Samples):
                book.add(from_table(new, pool), 0)
            else:
                book.add(from_imagery(new, pool, year, model.features), 0)
        if entered := book.record(answers, book.locate(answers), config.overwrite):
            log.info("%d new labels in %s", entered, path)
            book.write(folder)  # at once, as the work that follows may be cut short
            for name in sorted(ledger.FILES):
                (folder / name).replace(folder.parent / name)


def _ask(
    book: Ledger, pool: Pool, year: int, model: Palm, config: ActiveLearningSettings, folder: Path
) -> None:
    strategy, start = config.strategies[0], model
    rng = np.random.default_rng([config.seed, book.rounds])
    if (book.rows["label"] != "").any():
        if book.stand_ins is None and not config.source.path:
            first = _scored(pool, year, start, "margin", config, folder, rng)
            book.stand_ins = query_round.stand_ins(
                start, first.take(first.column("drawn")), config.seed
            )
        model = _retrained(start, book, strategy, config)
        checkpoint.save_model(model, folder / "model")
    scored = _scored(pool, year, model, measure_of(strategy), config, folder, rng)
    drawn = scored.take(scored.column("drawn"))
    if book.stand_ins is None:
        book.stand_ins = query_round.stand_ins(start, drawn, config.seed)
    metres = config.min_distance_m
    if metres is None:
        metres = 0 if isinstance(pool, Samples) else _PIXELS_APART * pixel_size_m(pool[0].grid)
    # The most uncertain of millions of pixels are oddities, which only the paper's strategies want.
    own = drawn if strategy in ("auto", "random", "weighted_random") else scored
    batch = query_round.next_batch(model, own, book.rows, strategy, config.batch, metres, rng)
    if len(batch) < config.batch:
        log.warning(
            "The pool is exhausted: %d points are left that lie %.0f m from all that were asked. "
            "Lower min_distance_m, or give more data", len(batch), metres,
        )  # fmt: skip
    if not isinstance(pool, Samples):
        free = filterfalse(set(book.rows["sample_id"]).__contains__, map("q{}".format, count(1)))
        batch = batch.assign({"sample_id": list(islice(free, len(batch)))})
    _take_answers(book, pool, year, model, config, folder)  # any that were saved meanwhile
    if (journal := folder.parent / "queries.gpkg-wal").exists() and journal.stat().st_size:
        raise InputError(f"{folder.parent / _ASKED[1]} is open in another program. Close it first.")
    for name in _ASKED if book.rounds else ():  # with any notes that the user has added
        if (folder.parent / name).exists():
            (kept := folder / "rounds" / str(book.rounds)).mkdir(parents=True, exist_ok=True)
            shutil.copyfile(folder.parent / name, kept / name)
    book.add(batch, book.rounds + 1)
    points = batch.assign({"label": "", "round": book.rounds}).info
    write_points(
        folder / "queries", points[[*ledger.COLUMNS[:-1], "uncertainty"]].round({"uncertainty": 4})
    )
    log.info("Round %d asks for %d labels, of %d", book.rounds, len(batch), year)


def _scored(
    pool: Pool,
    year: int,
    model: Palm,
    measure: str,
    config: ActiveLearningSettings,
    folder: Path,
    rng: np.random.Generator,
) -> Samples:
    """Return the samples to choose from, with their `uncertainty`; `drawn` marks a random part."""
    if isinstance(pool, Samples):
        scored = pool.take(pool.observed() & (config.year is None or pool.column("year") == year))
        scores = uncertainty(model.classify(scored).probabilities.numpy(), measure)
        scored = scored.assign({"uncertainty": scores.astype(float), "drawn": True})
        write_table(
            folder / "uncertainty.csv", scored.info[["sample_id", "year", "uncertainty"]].round(6)
        )
    else:
        features = model.features
        readers = {
            c.name: YearReader(c, year, features.calendar.year_start, features.bands) for c in pool
        }
        with open_job(config, SkippedTiles(allowed=False), folder.parent) as job:
            scored = score_tiles(job, model, readers, measure, int(rng.integers(2**31)), folder)
        scored = scored.assign(
            {
                "year": year,
                "sample_id": pd.RangeIndex(len(scored)),
                "uncertainty": scored.column("uncertainty").astype(float),
            }
        )
        if len(scored):
            features.check_scale(
                scored.take(scored.column("drawn")).subsample(500, 0).values, config.data.path
            )
    if not len(scored):
        raise InputError(f"{config.data.path} has no valid observation in every band in {year}.")
    return scored


def _retrained(start: Palm, book: Ledger, strategy: str, config: ActiveLearningSettings) -> Palm:
    # This brings Lightning, which a first round does without.
    from palmap.methods.active_learning.pipeline import learner_of, request_of

    assert book.points is not None
    labels = book.points.assign({"class": classes_of(book.points.column("label"), config.legend)})
    usable = (labels.column("class") != "") & labels.observed()
    if unusable := int(((labels.column("label") != "") & ~usable).sum()):
        log.warning(
            "%d labels are ignored or lie on unobserved pixels, and teach nothing", unusable
        )
    if not len(labels := spelt_as(labels.take(usable), start.legend.classes)):
        return start
    if new := sorted(set(labels.column("class")) - set(start.legend.classes)):
        log.info("New classes: %s", ", ".join(new))
    parts = read_regions(request_of(config), config.source, "source", start.features)
    if not parts and book.stand_ins is not None:
        parts = [query_round.uncontradicted(start, book.stand_ins, labels)]
    every = spelt_as(Samples.stack([labels, *parts]), start.legend.classes)
    is_label = np.arange(len(every)) < len(labels)
    log.info("Training on %d labels and %d other samples", len(labels), len(every) - len(labels))
    return learner_of(config).update(
        start, weighted(strategy, start.features, every.take(~is_label), every.take(is_label))
    )
