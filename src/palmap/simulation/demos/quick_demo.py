"""`palmap demo`: maps of simulated MODIS, with each stage scored against the truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from palmap.data.json_files import write_json
from palmap.data.maps.tile_maps import read_maps
from palmap.methods.landcover.pipeline import predict, train
from palmap.methods.landcover.report import Panel, SimulationResults, describe_panels, read_panels
from palmap.report import provenance
from palmap.report.page import Paragraph, write_page
from palmap.report.run_page import REPORT_FILE
from palmap.simulation.demos.scores import score_maps, score_species
from palmap.simulation.demos.steps import (
    SIMULATION_NOTICE,
    point_records_to_out,
    sample_and_assess,
    training_settings,
)
from palmap.simulation.settings import DemoSettings
from palmap.simulation.study import TILE, Study, simulate

_STAGE_FILES = {
    "Pairwise ensemble": "stages/ensemble.tif",
    "Bare-soil filter": "stages/filtered.tif",
    "HMM": "stages/hmm.tif",
    "CRF in place of the HMM": "stages/crf.tif",
    "Histories": "stages/smoothed.tif",
    "Sieve": "classes.tif",
}
# With `experiment=palm`, it is the HMM's maps that go on to the sieve.
_PALM_STAGE_FILES = {
    title: _STAGE_FILES["Histories"] if title == "HMM" else name
    for title, name in _STAGE_FILES.items()
    if title != "Histories"
}
# The stages whose maps the page shows side by side, by their caption.
_COMPARED_STAGES = {
    "No smoothing": "Bare-soil filter",
    "HMM": "HMM",
    "CRF": "CRF in place of the HMM",
}
_NOTICE = SIMULATION_NOTICE + (
    " The model learned from imperfect label maps, with {:.0f} % of the observations masked as "
    "cloud or shadow, and more cloud unflagged."
)
_SUMMARY_LINE = (
    "{title:<24}overall {overall_accuracy:.3f}, plantation F1 {plantation_f1:.3f}, false changes "
    "{false_changes:.1%}, conversions found {conversions_found:.0%} and dated within a year "
    "{conversions_within_a_year:.0%} (simulated data)"
)


def run_quick_demo(settings: DemoSettings, folder: Path) -> list[str]:
    """Simulate, train, map and assess in a folder, and return a line of scores for each stage."""
    study, masked_share = simulate(folder / "simulated", settings.demo.size, settings.seed)
    inputs = training_settings(settings, study, study.imagery)
    crf = replace(settings.crf, enabled=settings.crf.enabled is not False)
    if trained := train(replace(inputs, crf=crf, out=str(folder / "train"))):
        trained.log_summary()

    # The CRF's maps are kept as a stage, to stand beside the others.
    mapping = replace(
        inputs,
        checkpoint=str(folder / "train" / "model"),
        crf=replace(crf, enabled=False),
        keep_stages=True,
        out=str(folder / "predict"),
    )
    predict(mapping).log_summary()

    truth = _reference_labels(study)
    sample_and_assess(settings, folder / "predict", study.classes.grid, truth, folder)
    point_records_to_out(folder)
    scores = _write_report(study, masked_share, folder)
    return [_SUMMARY_LINE.format(title=title, **score) for title, score in scores.items()]


def _reference_labels(study: Study) -> dict[str, np.ndarray]:
    """Return the true (y, x) class names of the last year and of each year; empty for the sea."""
    truth = study.classes
    labels = np.array([*truth.names, ""])[truth.classes.clip(max=len(truth.names))]
    yearly = {f"reference_{year}": layer for year, layer in zip(truth.years, labels, strict=True)}
    return {"reference": labels[-1], **yearly}


def _write_report(study: Study, masked_share: float, folder: Path) -> dict[str, dict[str, float]]:
    """Write report.html and accuracy.json, and return the scores of each stage."""
    run = folder / "predict"
    (final,) = read_panels(run)
    has_histories = (run / TILE / "history.tif").exists()
    stage_files = _STAGE_FILES if has_histories else _PALM_STAGE_FILES
    paths = {title: run / TILE / name for title, name in stage_files.items()}
    stages = {title: read_maps(path) for title, path in paths.items() if path.exists()}
    scores = {
        title: score_maps(maps, study.classes, "plantation") for title, maps in stages.items()
    }
    species_accuracy = None
    if final.species is not None:
        species_accuracy = score_species(final.species, study.species)

    compared = [
        Panel(caption, stages[title])
        for caption, title in _COMPARED_STAGES.items()
        if title in stages
    ]
    truth = Panel("Simulated truth", study.classes, study.species)
    simulation = SimulationResults(truth, compared, scores, species_accuracy)
    panels = [replace(final, title="Histories, sieved" if has_histories else "PALM, all stages")]
    page_parts = [
        Paragraph(_NOTICE.format(100 * masked_share), "notice"),
        *describe_panels(run, panels, simulation, folder / "assess"),
        *provenance.describe_run(provenance.read_config_yaml(run), run),
    ]
    write_page(folder / REPORT_FILE, "Land cover of a simulated landscape", page_parts)
    figures = {
        "format_version": 1,
        "data": "simulated",
        "stages": scores,
        "species_accuracy": species_accuracy,
    }
    write_json(folder / "accuracy.json", figures)
    return scores
