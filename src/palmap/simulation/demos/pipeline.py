"""`palmap demo`: train and predict on a simulated landscape, scored against its truth."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from palmap.data.json_files import write_json
from palmap.data.maps.map_sets import read_maps
from palmap.engine.result import RunResult
from palmap.engine.run_folder import output_folder, run_folder
from palmap.methods.landcover import pipeline as predict
from palmap.methods.landcover import training_run
from palmap.methods.landcover.report import Panel, Simulation, describe_panels, read_panels
from palmap.report import provenance
from palmap.report.page import Text, write_page
from palmap.simulation.demos.scores import score_maps, score_species
from palmap.simulation.demos.steps import (
    SIMULATED,
    for_training,
    name_final_places,
    sample_and_assess,
)
from palmap.simulation.settings import DEMO, DemoSettings
from palmap.simulation.study import TILE, Study, simulate

log = logging.getLogger(__name__)

_STAGES = {
    "Pairwise ensemble": "stages/ensemble.tif",
    "Bare-soil filter": "stages/filtered.tif",
    "HMM": "stages/smoothed.tif",
    "Sieve": "classes.tif",
    "CRF in place of the HMM": "stages/crf.tif",
}
_COMPARED = {
    "No smoothing": "Bare-soil filter",
    "HMM": "HMM",
    "CRF": "CRF in place of the HMM",
}
_PRODUCTS = (
    "report.html", "accuracy.json", "simulated", "prepare", "train", "predict", "adapt", "age",
    "forest", "sample", "assess",
)  # fmt: skip
_NOTICE = SIMULATED + (
    " The model learned from imperfect label maps, with {:.0f} % of the observations masked as "
    "cloud or shadow, and more cloud unflagged."
)
_LINE = (
    "{title:<24}overall {overall_accuracy:.3f}, plantation F1 {plantation_f1:.3f}, false changes "
    "{false_changes:.1%}, conversions found {conversions_found:.0%} and "
    "{conversion_year_error:.1f} years off (simulated data)"
)


def run_demo(config: DemoSettings) -> RunResult:
    training_run.check(config)
    out = output_folder(DEMO, config)
    with run_folder(DEMO, replace(config, out=str(out)), _PRODUCTS) as folder:
        if config.full:
            from palmap.simulation.demos.full_demo import run_in  # it imports every method

            run_in(folder, config)
        else:
            _run_in(folder, config)
    return RunResult(out)


def _run_in(folder: Path, config: DemoSettings) -> None:
    study, cloudy_share = simulate(folder / "simulated", config.demo.size, config.seed)
    inputs, maps = for_training(config, study, study.imagery), folder / "predict"
    crf = replace(config.crf, enabled=config.crf.enabled is not False)
    training_run.train(replace(inputs, crf=crf, out=str(folder / "train")))
    # The final maps are PALM's. The CRF's are kept as a stage, to stand beside the HMM's.
    inputs = replace(inputs, crf=replace(crf, enabled=False), keep_stages=True)
    predict.predict(replace(inputs, out=str(maps), checkpoint=str(folder / "train" / "model")))
    names = np.array([*study.classes.names, ""])[
        study.classes.classes.clip(max=len(study.classes.names))
    ]
    truth = {f"reference_{year}": own for year, own in zip(study.classes.years, names, strict=True)}
    sample_and_assess(config, maps, study.classes.grid, {"reference": names[-1], **truth}, folder)
    name_final_places(folder)
    _report(study, cloudy_share, folder)


def _report(study: Study, cloudy_share: float, folder: Path) -> None:
    (final,) = read_panels(maps := folder / "predict")
    files = {title: maps / TILE / name for title, name in _STAGES.items()}
    stages = {title: read_maps(path) for title, path in files.items() if path.exists()}
    scores = {
        title: score_maps(stage, study.classes, "plantation") for title, stage in stages.items()
    }
    species = None if final.species is None else score_species(final.species, study.species)
    simulation = Simulation(
        Panel("Simulated truth", study.classes, study.species),
        [Panel(title, stages[stage]) for title, stage in _COMPARED.items() if stage in stages],
        scores,
        species,
    )
    parts = [
        Text(_NOTICE.format(100 * cloudy_share), "notice"),
        *describe_panels(
            maps, [replace(final, title="PALM, all stages")], simulation, folder / "assess"
        ),
        *provenance.describe_run(provenance.read_record(maps), maps),
    ]
    write_page(folder / "report.html", "Land cover of a simulated landscape", parts)
    figures = {
        "format_version": 1,
        "data": "simulated",
        "stages": scores,
        "species_accuracy": species,
    }
    write_json(folder / "accuracy.json", figures)
    for title, score in scores.items():
        log.info(_LINE.format(title=title, **score))
