"""What a sweep needs beside Hydra: checks before its first job, and names for its jobs."""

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

# The config groups that need a plugin: its module, and the extra that installs it.
_PLUGINS = {
    "launcher": ("hydra_plugins.hydra_submitit_launcher", "slurm"),
    "sweeper": ("hydra_plugins.hydra_optuna_sweeper", "optuna"),
}
_MAX_PROBED_VALUES = 40  # of one key


def needs_multirun(overrides: Sequence[str]) -> bool:
    """Tell whether a launcher or a sweeper is chosen, and refuse one whose plugin is missing.

    Without -m, Hydra would ignore it.
    """
    uses_plugin = False
    for override in overrides:
        group = override.partition("=")[0]
        if group not in _PLUGINS:
            continue
        module, extra = _PLUGINS[group]
        if not (find_spec("hydra_plugins") and find_spec(module)):
            raise InputError(
                f"{override} needs a plugin. Install it: pip install 'palmap[{extra}]'"
            )
        uses_plugin = True
    return uses_plugin


def probe_overrides(overrides: Sequence[str]) -> Iterator[list[str]]:
    """Yield the overrides of a few single jobs, among which every swept value occurs.

    Composing these finds a bad value before the sweep's first job starts.
    """
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    choices_by_key = [
        _expand_sweep(override) if override.is_sweep_override() else [text]
        for override, text in zip(parsed, overrides, strict=True)
        if not isinstance(override.value(), Glob)  # it lists only configs that exist
    ]
    for probe in range(max(map(len, choices_by_key))):
        # A key that has run out of values stays at its last.
        yield [choices[min(probe, len(choices) - 1)] for choices in choices_by_key]


def sweep_job_settings(settings: TrainingRunSettings, job_folder: str) -> TrainingRunSettings:
    """Return a job's settings, with its own folder as `out`, and the sweep as its W&B group."""
    sweep_folder = Path(job_folder).resolve().parent
    logger = settings.logger
    group = logger.group or f"{sweep_folder.name}-{digest_of(str(sweep_folder))[:6]}"
    name = logger.name or f"{sweep_folder.name}/{Path(job_folder).name}"
    return replace(settings, out=job_folder, logger=replace(logger, group=group, name=name))


def report_best(out: str) -> None:
    """Log the best trial of the sweep in the folder `out`, if Optuna ran it."""
    path = Path(out) / "optimization_results.yaml"
    if path.is_file():
        best = yaml.safe_load(path.read_bytes())
        overrides = [f"{key}={value}" for key, value in best["best_params"].items()]
        log.info(
            "Best objective %.4f, with %s (%s)",
            best["best_value"],
            format_list(overrides, 30),
            path,
        )


def _expand_sweep(override: Override) -> list[str]:
    """Return KEY=VALUE for an interval's ends, or for the first values of a list and its last."""
    sweep = override.value()
    if isinstance(sweep, IntervalSweep):
        values = [str(sweep.start), str(sweep.end)]
    else:
        values = list(override.sweep_string_iterator())
    if len(values) > _MAX_PROBED_VALUES:
        values = [*values[: _MAX_PROBED_VALUES - 1], values[-1]]
    return [f"{override.get_key_element()}={value}" for value in values]
