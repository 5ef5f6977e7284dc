"""`palmap demo`: train and predict on a simulated landscape, scored against its truth."""

import logging
from dataclasses import replace
from pathlib import Path

from palmap.commands import predict, train
from palmap.commands.config import Config, conf_folder
from palmap.commands.run_folder import default_out, run_folder
from palmap.data.json_files import write_json
from palmap.data.map_sets import read_maps
from palmap.data.settings import CacheSettings, DataSettings, LabelSettings, LegendSettings
from palmap.data.simulator.study import TILE, Study, simulate
from palmap.inference.settings import EvidenceSettings
from palmap.report.land_cover import Panel, Simulation, land_cover, read_panels
from palmap.report.page import Listing, Text, write_page
from palmap.report.scores import score_maps, score_species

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
_PRODUCTS = ("report.html", "accuracy.json", "simulated", "train", "predict")
_SIMULATED = (
    "These data are simulated. The landscape resembles Kalimantan but is no real place, and the "
    "figures say nothing about accuracy on real imagery. The model learned from imperfect label "
    "maps, with {:.0f} % of the observations masked as cloud or shadow, and more cloud unflagged."
)
_LINE = (
    "{title:<24}overall {overall_accuracy:.3f}, plantation F1 {plantation_f1:.3f}, false changes "
    "{false_changes:.1%}, conversions found {conversions_found:.0%} and "
    "{conversion_year_error:.1f} years off (simulated data)"
)


def run(config: Config) -> None:
    train.check(config)
    out = Path(config.out or default_out("demo")).expanduser()
    with run_folder("demo", replace(config, out=str(out)), _PRODUCTS) as folder:
        study = simulate(folder / "simulated", config.demo.size, config.seed)
        inputs = replace(
            config,
            data=DataSettings(path=str(study.imagery)),
            labels=LabelSettings(
                path=str(study.label_maps), plantation_map=str(study.plantation_map)
            ),
            legend=LegendSettings(path=str(conf_folder() / "legend" / "rspo.yaml")),
            cache=CacheSettings(enabled=False),
            evidence=EvidenceSettings(keep=False),
            crf=replace(config.crf, enabled=config.crf.enabled is not False),
        )
        train.run(replace(inputs, out=str(folder / "train")))
        model, maps = folder / "train" / "model", folder / "predict"
        # The final maps are PALM's. The CRF's are kept as a stage, to stand beside the HMM's.
        inputs = replace(inputs, crf=replace(inputs.crf, enabled=False))
        predict.run(replace(inputs, out=str(maps), checkpoint=str(model), keep_stages=True))
        # The steps' configs must name the files where they will be once they are in place.
        for record in folder.glob("*/config.yaml"):
            record.write_bytes(record.read_bytes().replace(f"/{folder.name}".encode(), b""))
        _report(study, maps, folder)
    log.info("Open %s", out / "report.html")


def _report(study: Study, maps: Path, folder: Path) -> None:
    (final,) = read_panels(maps)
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
        Text(_SIMULATED.format(100 * study.cloudy_share), "notice"),
        *land_cover(maps, [replace(final, title="PALM, all stages")], simulation),
        Listing("Configuration", (maps / "config.yaml").read_text(encoding="utf-8")),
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
