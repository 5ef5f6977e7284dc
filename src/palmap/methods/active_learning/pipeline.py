"""`palmap adapt`."""

import logging
from dataclasses import replace
from pathlib import Path

import pandas as pd

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.core.samples import Samples
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.paths import require_setting
from palmap.data.samples.training_set import SampleRequest
from palmap.data.tables.table import write_table
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.kernels.devices import choose_device, choose_precision
from palmap.methods.active_learning.curves import against_random, mean_curves
from palmap.methods.active_learning.learner import Learner
from palmap.methods.active_learning.regions import read_region, read_regions, spelt_as
from palmap.methods.active_learning.settings import ADAPT, ActiveLearningSettings
from palmap.methods.active_learning.study import Study
from palmap.models import checkpoint
from palmap.models.encoders import encoder_specs
from palmap.models.features import Preprocessor
from palmap.report.run_page import PAGE, add_page
from palmap.training.fitter import StageTrainer

log = logging.getLogger(__name__)

_TABLES = "curve.csv", "curve_mean.csv", "classes.csv", "chosen.csv", "stops.csv", "wilcoxon.csv"
_FIRST = ["strategy", "repeat", "labels_added", "domain", "overall_accuracy", "macro_f1"]


def check(config: ActiveLearningSettings) -> None:
    encoder_specs(config.model)
    if config.objective == "plantation_f1":
        raise InputError("`palmap adapt` takes objective=macro_f1 or objective=overall_accuracy.")


def adapt_model(config: ActiveLearningSettings) -> RunResult:
    check(config)
    require_setting(config.data.path, "data.path", "the source's series table or imagery")
    require_setting(config.target.path, "target.path", "the labelled series of the new region")
    config = replace(config, legend=resolve_legend(config.legend))
    products = *_TABLES, *(f"model/{name}" for name in checkpoint.MODEL_FILES), PAGE
    with run_folder(ADAPT, config, products) as folder:
        study = Study(*_regions(config), config, learner_of(config), config.objective)
        study.run()
        assert study.model is not None
        checkpoint.save_model(study.model, folder / "model")
        curve = pd.DataFrame(study.curve)[[*_FIRST, "stage", "region"]]
        means, lists = mean_curves(curve), (study.classes, study.chosen, study.stops)
        tables = curve, means, *map(pd.DataFrame, lists), against_random(curve)
        for name, table in zip(_TABLES, tables, strict=True):
            write_table(folder / name, table.round(6))
        add_page(ADAPT, config, folder)
        for (region, strategy), own in means.query("domain == 'target'").groupby(
            ["region", "strategy"], sort=False
        ):
            (before, after), labels = own[config.objective].iloc[[0, -1]], own["labels_added"].max()
            log.info(
                "%s, %s: %s %.3f, and %.3f with %d labels",
                region,
                strategy,
                config.objective,
                before,
                after,
                labels,
            )
    return RunResult(folder.parent)


def learner_of(config: ActiveLearningSettings) -> Learner:
    device = choose_device(config.device)
    precision = choose_precision(config.trainer.mixed_precision, device)
    fitter = StageTrainer(device, config.seed, precision, shows_progress=False)
    return Learner(config, config.legend, config.round_epochs, fitter)


def request_of(config: ActiveLearningSettings) -> SampleRequest:
    labels = replace(config.labels, unlabelled_pixels=0)
    return SampleRequest(config.data, labels, config.legend, config.block.sampling_edge)


def _regions(config: ActiveLearningSettings) -> tuple[dict[str, Samples], Calendar]:
    request = request_of(config)
    source, calendar = read_region(request)
    features = Preprocessor(source.bands, calendar)
    features.fit(source.subsample(5000, 0), whiten=False)
    features.checks_scale = config.data.check_scale
    parts = [source, *read_regions(request, config.target, "target", features)]
    every = Samples.stack([part.assign({"part": number}) for number, part in enumerate(parts)])
    every = spelt_as(every, ())
    if unknown := set(map(name_key, config.mixed)) - set(map(name_key, set(every.column("class")))):
        raise InputError(
            f"mixed names {format_list(sorted(unknown))}, but the classes are "
            f"{format_list(sorted(set(every.column('class'))), 20)}."
        )
    paths = [str(config.data.path), *(path for path, _ in config.target.each("target"))]
    names = [Path(path).name for path in paths]
    if len(set(names)) < len(names):
        names = [f"{number}: {Path(*Path(path).parts[-2:])}" for number, path in enumerate(paths)]
    regions = {name: every.take(every.column("part") == n) for n, name in enumerate(names)}
    known, *others = (set(samples.column("class")) for samples in regions.values())
    if new := set.union(*others) - known:
        log.info("The source lacks %s, which the labels must discover", format_list(sorted(new)))
    return regions, calendar
