"""What a sweep needs beside Hydra: a look at its values beforehand, and its jobs' names."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, Override

from palmap.core.errors import InputError, format_list
from palmap.data.fingerprint import digest_of
from palmap.training.settings import TrainingRunSettings

log = logging.getLogger(__name__)

# The groups that need a plugin: its module, and the extra that installs it.
_PLUGINS = {
    "launcher": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    "sweeper": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
}
_MOST_CHECKED = 40  # values of one key


def needs_multirun(overrides: Sequence[str]) -> bool:
    """Tell whether a launcher or a sweeper is chosen. Without -m, Hydra would ignore it."""
    chosen = [text for text in overrides if text.partition("=")[0] in _PLUGINS]
    for text in chosen:
        module, extra = _PLUGINS[text.partition("=")[0]]
        if not (find_spec("hydra_plugins") and find_spec(module)):
            raise InputError(f"{text} needs a plugin. Install it: pip install 'palmap[{extra}]'")
    return bool(chosen)


def probe_overrides(overrides: Sequence[str]) -> Iterator[list[str]]:
    """Yield the overrides of a few single jobs, among which every swept value occurs."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    choices = [
        _values(override) if override.is_sweep_override() else [text]
        for override, text in zip(parsed, overrides, strict=True)
        if not isinstance(override.value(), Glob)  # it lists only configs that exist
    ]
    for turn in range(max(map(len, choices))):
        yield [values[min(turn, len(values) - 1)] for values in choices]


def _values(override: Override) -> list[str]:
    sweep = override.value()
    if isinstance(sweep, IntervalSweep):
        values = [str(sweep.start), str(sweep.end)]
    else:
        values = list(override.sweep_string_iterator())
    kept = values if len(values) <= _MOST_CHECKED else [*values[: _MOST_CHECKED - 1], values[-1]]
    return [f"{override.get_key_element()}={value}" for value in kept]


def as_sweep_job(config: TrainingRunSettings, folder: str) -> TrainingRunSettings:
    """Give a job its own folder, and the sweep's name as its group."""
    sweep, logger = Path(folder).resolve().parent, config.logger
    group = logger.group or f"{sweep.name}-{digest_of(str(sweep))[:6]}"
    name = logger.name or f"{sweep.name}/{Path(folder).name}"
    return replace(config, out=folder, logger=replace(logger, group=group, name=name))


def report_best(out: str) -> None:
    path = Path(out) / "optimization_results.yaml"
    if path.is_file():
        best = yaml.safe_load(path.read_bytes())
        settings = format_list((f"{key}={value}" for key, value in best["best_params"].items()), 30)
        log.info("Best objective %.4f, with %s (%s)", best["best_value"], settings, path)
