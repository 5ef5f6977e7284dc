"""`palmap demo full=true`: every method, from raw simulated scenes to areas with intervals."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.settings import PathSettings
from palmap.data.json_files import write_json
from palmap.data.settings import DataSettings, LabelSettings, PlantationSettings
from palmap.data.tables.table import write_table
from palmap.methods.active_learning import pipeline as adapt
from palmap.methods.active_learning.settings import RegionSettings
from palmap.methods.age import pipeline as age
from palmap.methods.forest_change import pipeline as forest
from palmap.methods.forest_change.settings import BaseSettings
from palmap.methods.landcover import pipeline as predict
from palmap.methods.landcover import training_run
from palmap.methods.landcover.settings import PREDICT
from palmap.methods.prepare import pipeline as prepare
from palmap.models.settings import ModelSettings
from palmap.report.page import Text, write_page
from palmap.report.run_page import add_page
from palmap.simulation.demos import full_report
from palmap.simulation.demos.steps import (
    SIMULATED,
    for_training,
    name_final_places,
    sample_and_assess,
)
from palmap.simulation.field_work import FieldWork
from palmap.simulation.landscape import YEARS
from palmap.simulation.settings import DemoSettings
from palmap.simulation.study import Study, simulate_landsat

log = logging.getLogger(__name__)

_NOTICE = (
    f"{SIMULATED} The model learned from imperfect label maps. Field points and the sample take "
    "their labels from the simulation's truth, without error."
)


def run_in(folder: Path, config: DemoSettings) -> None:
    study, field = simulate_landsat(folder / "simulated", config.demo.size, config.seed)
    _map(study, config, folder)
    _follow_up(field, config, folder)
    truth = {"reference": field.changes()} | {f"reference_{y}": field.conversions(y) for y in YEARS}
    sample_and_assess(config, folder / "forest" / "change.tif", field.grid, truth, folder)
    name_final_places(folder)

    hectares = field.grid.pixel_area_ha()[0]
    true = pd.DataFrame(
        {y: pd.Series(truth[f"reference_{y}"].ravel()).value_counts() * hectares for y in YEARS}
    )
    answer = full_report.answer_of(folder, true.T.fillna(0))
    parts = [Text(_NOTICE, "notice"), *full_report.describe(folder, answer)]
    write_page(folder / "report.html", "How much natural forest became plantation?", parts)
    content = {"format_version": 1, "data": "simulated", "forest_to_plantation_ha": answer.totals}
    write_json(folder / "accuracy.json", content)
    log.info("%s (simulated data)", answer.sentence)


def _map(study: Study, config: DemoSettings, folder: Path) -> None:
    dem, reference = (
        PathSettings(str(folder / "simulated" / n)) for n in ("dem.tif", "reference.tif")
    )
    raw = replace(config, data=DataSettings(str(study.imagery)), dem=dem, reference=reference)
    # Thirteen years of clearing leave less alike than the usual limit asks for.
    raw = replace(raw, register=replace(raw.register, correlation=0.75))
    prepare.prepare_scenes(replace(raw, out=str(folder / "prepare")))
    shutil.rmtree(folder / "prepare" / ".prepared")
    inputs = for_training(config, study, folder / "prepare" / "mosaics")
    training_run.train(replace(inputs, out=str(folder / "train")))
    model = str(folder / "train" / "model")
    predict.predict(mapping := replace(inputs, checkpoint=model, out=str(folder / "predict")))
    add_page(PREDICT, mapping, folder / "predict")


def _follow_up(field: FieldWork, config: DemoSettings, folder: Path) -> None:
    """Run the methods that read the mosaics, the plantation map and some field points."""

    def visited(name: str, where: np.ndarray, count: int, **found: np.ndarray) -> str:
        write_table(
            path := folder / "simulated" / name, field.points(where, count, config.seed, **found)
        )
        return str(path)

    shape, planted = field.grid.shape, field.landscape.planted
    mosaics = str(folder / "prepare" / "mosaics")
    base = replace(
        config, data=DataSettings(mosaics), plantations=PlantationSettings(str(folder / "predict"))
    )
    rows, cols = np.indices(shape)
    first, last = (
        {"label": field.labels(y), "year": np.full(shape, y)} for y in (YEARS[0], YEARS[-1])
    )

    inland = LabelSettings(visited("inland.csv", cols > rows, 600, **last))
    coast = RegionSettings(mosaics, visited("coast.csv", cols < rows, 600, **last))
    trees = ModelSettings(encoder="forest", ensemble="softmax", options={"trees": 30})
    study = replace(base, labels=inland, target=coast, model=trees, budget=60, batch=20, repeats=3)
    adapt.adapt_model(replace(study, out=str(folder / "adapt")))

    dated = (planted >= YEARS[0]) & (planted <= YEARS[-3])
    stands = LabelSettings(visited("stands.csv", dated, 300, planting_year=planted))
    age.estimate_stand_age(replace(base, labels=stands, out=str(folder / "age")))

    mature = (first["label"] != "plantation") | (planted < YEARS[0] - 5)
    sites = LabelSettings(visited("sites.csv", mature, 1500, **first))
    kinds = BaseSettings(forest=["forest", "plantation"])
    forest.monitor_forest(replace(base, labels=sites, base=kinds, out=str(folder / "forest")))
