"""`palmap predict`."""

import logging
import shutil
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.data.bands import require_model_bands
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.json_files import write_json
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.paths import existing_file, require_setting
from palmap.data.tables.series import SeriesTable, read_series
from palmap.data.tables.table import write_table
from palmap.engine.job import Job, SkippedTiles, open_job
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.kernels.devices import choose_device
from palmap.methods.landcover.decoding import Smoothing
from palmap.methods.landcover.mosaics import Tile, distinct, sheets_of
from palmap.methods.landcover.outputs.maps import Coding, product_names, write_maps
from palmap.methods.landcover.prediction.series import classify_points, finish_points
from palmap.methods.landcover.settings import PREDICT, LandCoverSettings
from palmap.methods.landcover.sieve.curve import read_references
from palmap.methods.landcover.sieve.passes import classes_to_sieve
from palmap.methods.landcover.votes.classification import Classification
from palmap.methods.landcover.votes.statistics import Census, take_census
from palmap.methods.landcover.votes.verification import verify_files
from palmap.methods.landcover.votes.vote_cache import Evidence
from palmap.models.checkpoint import load_model, weights_checksum
from palmap.models.hmm import Hmm
from palmap.models.hmm_file import read_hmm_for_codes, write_hmm
from palmap.models.palm import Palm
from palmap.models.sample_tables import arrange_by_year

log = logging.getLogger(__name__)

EVIDENCE_FOLDER = ".evidence"


def predict(config: LandCoverSettings) -> RunResult:
    config = replace(config, legend=resolve_legend(config.legend))
    if not config.dask.scheduler:  # else the GPUs are the workers'
        choose_device(config.device)
    model = _configured_model(config)
    data = replace(config.data, year_start=model.features.calendar.year_start)
    found = discover_scenes(data)
    if isinstance(found, Path):
        table = read_series(found, data)
        with run_folder(PREDICT, config, ("predictions.csv", "hmm.json")) as folder:
            _predict_table(model.to(choose_device(config.device)), table, config, folder)
        return RunResult(folder.parent)
    if _tunes_hmm(model, config):  # it brings Lightning, which the memory budget must count
        import_module("palmap.training.stages.hmm")
    omissions, cubes = SkippedTiles.from_discovery(found, config.on_error), found.cubes
    products = *product_names([cube.name for cube in cubes]), "legend.json", "species.json"
    with (
        run_folder(PREDICT, config, products) as folder,
        open_job(config, omissions, folder.parent, [folder.parent / EVIDENCE_FOLDER]) as job,
    ):
        evidence = Evidence(
            Path(config.evidence.path or folder.parent / EVIDENCE_FOLDER).expanduser(),
            model,
            config.precision,
        )
        tiles = _predict_tiles(job, evidence, cubes, config, folder)
        if not config.evidence.keep:
            evidence.remove()
        elif config.evidence.path is None:
            evidence.remove_replaced(tiles)
    return RunResult(folder.parent, incomplete=omissions.message())


def _configured_model(config: LandCoverSettings) -> Palm:
    """Load the model, less the stages that are switched off, and with any HMM that is given."""
    model = load_model(require_setting(config.checkpoint, "checkpoint", "a trained model/ folder"))
    year_start = model.features.calendar.year_start
    if config.data.year_start not in (None, year_start):
        raise InputError(
            f"data.year_start={config.data.year_start}, but the model's years start in month "
            f"{year_start}. Leave it out, or train a model with that start."
        )
    model.features.checks_scale = config.data.check_scale
    if not config.filter.enabled:
        model.filter = None
    if not config.species.enabled:
        model.species = None
    if not config.hmm.enabled:
        model.hmm = None
    if config.hmm.path:
        model.hmm = read_hmm_for_codes(
            existing_file(config.hmm.path, "hmm.path"), model.legend.codes
        )
        model.hmm_tuned = True
    if config.crf.in_use and (model.crf is None or config.hmm.path):
        problem = "hmm.path asks for an HMM" if model.crf else f"{config.checkpoint} has none"
        raise InputError(
            f"The crf keys ask for a CRF, but {problem}. Leave them out, or use a model that was "
            "trained with crf.enabled=true, without hmm.path."
        )
    if model.crf is not None:
        model.crf.forbid(config.crf.forbidden, model.legend.classes)
    return model


def _uses_crf(model: Palm, config: LandCoverSettings) -> bool:
    return model.crf is not None and config.crf.enabled is not False and not config.hmm.path


def _tunes_hmm(model: Palm, config: LandCoverSettings) -> bool:
    return not model.hmm_tuned if config.hmm.fit is None else config.hmm.fit


def _nothing_observed(config: LandCoverSettings) -> InputError:
    return InputError(
        f"data.path: {config.data.path} has no pixel with a valid observation in every band. "
        "Look at it with `palmap inspect`."
    )


def _final_hmm(
    model: Palm, symbols: np.ndarray, config: LandCoverSettings, folder: Path
) -> Hmm | None:
    """Return and save the HMM to decode with. One that has seen no imagery is tuned first."""
    hmm = model.hmm
    if hmm is None or (_uses_crf(model, config) and not config.keep_stages):
        return None
    if _tunes_hmm(model, config):
        from palmap.training.stages.hmm import tune_hmm

        hmm = tune_hmm(hmm, symbols, config.hmm) or hmm
    write_hmm(folder / "hmm.json", hmm, model.legend.codes)
    return hmm


def _predict_table(
    model: Palm, table: SeriesTable, config: LandCoverSettings, folder: Path
) -> None:
    of_imagery = {
        "crf.neighbourhood": config.crf.neighbourhood,
        "precision": config.precision != "float32",
        "executor": config.executor != "local",
    }
    for key in filter(of_imagery.get, of_imagery):
        raise InputError(f"{key} needs imagery, and {table.path} is a table. Leave it out.")
    features = model.features
    require_model_bands(table, features.bands, table.path)
    samples = table.samples(features.calendar, features.bands, config.data.min_coverage)
    votes = classify_points(model, samples, table.path)
    if (votes.symbol == MISSING).all():
        raise _nothing_observed(config)
    hmm = _final_hmm(model, arrange_by_year(samples, votes.symbol).numpy(), config, folder)
    predictions = finish_points(
        model, samples, votes, model.crf if _uses_crf(model, config) else hmm
    )
    if empty := int((predictions["predicted"] == "").sum()):
        log.warning("%d rows have no valid observation, and get no prediction", empty)
    write_table(folder / "predictions.csv", predictions)


def _smoothing(
    model: Palm, hmm: Hmm | None, sieved: list[int], config: LandCoverSettings
) -> Smoothing:
    used, other = (model.crf, hmm) if _uses_crf(model, config) else (hmm, model.crf)
    compared, classes = other if config.keep_stages else None, len(model.legend.classes)
    return Smoothing(classes, used, sieved, config.sieve, config.crf, compared, config.keep_stages)


def _predict_tiles(
    job: Job,
    evidence: Evidence,
    cubes: Sequence[SceneCube],
    config: LandCoverSettings,
    folder: Path,
) -> list[Tile]:
    """Map the tiles that can be mapped, and return them."""
    model, legend = evidence.model, evidence.model.legend
    sieved = classes_to_sieve(legend.codes, legend.classes, legend.sieved, config.sieve)
    planned = _smoothing(model, model.hmm, sieved, config)
    for cube in cubes:
        with job.skipped.skipping_on_error(cube.name):
            evidence.add(cube, config.data, planned.is_soft)
    if config.verify:
        verify_files(job, evidence.years)
    tiles = job.skipped.remaining(evidence.tiles)
    for tile in tiles:
        planned.blocks(job.runner, tile)  # too little memory is refused before the work
    curve_inputs = legend.plantation, config.labels, config.legend, folder / ".references"
    references = read_references(job.runner, distinct(sheets_of(tiles)), *curve_inputs)

    classification = Classification(job, model, evidence.years, config.precision)
    classification.run()
    mapped = job.skipped.remaining(tiles)
    census = take_census(job.runner, mapped, config.seed, model.species is not None)
    if not census.observed:
        evidence.remove()
        raise _nothing_observed(config)
    classification.name_species(census.without_species)
    if (mapped := job.skipped.remaining(mapped)) != tiles:
        shutil.rmtree(curve_inputs[-1], ignore_errors=True)
        references = read_references(job.runner, distinct(sheets_of(mapped)), *curve_inputs)

    how = _smoothing(model, _final_hmm(model, census.symbols, config, folder), sieved, config)
    names, species = dict(enumerate(legend.classes, 1)), legend.species if model.species else ()
    coding = Coding(names, legend.plantation_index, 0, species, model.features.calendar.year_start)
    write_maps(job, mapped, how, coding, references, folder)
    write_json(folder / "legend.json", names)
    if species:
        write_json(folder / "species.json", dict(enumerate(species, 1)))
    made_by = {
        "encoders": [spec.encoder for spec in model.specs],
        "bands": model.features.bands,
        "weights_sha256": weights_checksum(str(config.checkpoint)),
    }
    more = {"model": made_by, **_precision_report(census, config)}
    job.write_summary(folder, [tile.name for tile in mapped], more)
    return mapped


def _precision_report(census: Census, config: LandCoverSettings) -> dict[str, object]:
    if config.precision == "float32":
        return {}
    log.info(
        "precision=%s changed %d of the %d votes that were also made in float32",
        config.precision, census.changed, census.checked,
    )  # fmt: skip
    return {"precision": {"votes_checked": census.checked, "votes_changed": census.changed}}
