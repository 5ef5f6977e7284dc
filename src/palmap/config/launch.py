"""Runs a command line: once, or with `-m` once for each job of a sweep."""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from palmap.config.composer import (
    HYDRA_VERSION_BASE,
    PRIMARY_CONFIG,
    compose,
    config_errors_as_input_errors,
    register_schema,
    to_settings,
)
from palmap.config.overrides import quote, to_override
from palmap.config.schema import Config
from palmap.core.errors import InputError
from palmap.core.messages import log_to_stderr
from palmap.core.settings import conf_folder
from palmap.engine.command import Command
from palmap.engine.run_folder import default_output_folder
from palmap.training import sweeps

log = logging.getLogger(__name__)

_CONFIG_DIR_FLAGS = "--config-dir", "-cd"
_FLAGS_WITH_A_VALUE = *_CONFIG_DIR_FLAGS, "--cfg", "-c", "--package", "-p"

SettingsCallback = Callable[[Config], object]


def launch(
    command: Command,
    arguments: Sequence[str],
    run: SettingsCallback,
    check: SettingsCallback = lambda settings: None,
) -> None:
    """Compose the settings that a command line asks for, and run the command with them.

    Args:
        command: Says which keys are allowed.
        arguments: What follows the command's name: `key=value`, and Hydra's flags.
        run: Does the work. In a sweep each job gets a folder of its own, and what `run` returns
            is the sweeper's objective.
        check: Sees every swept value before the first job of a sweep starts.
    """
    flags, assignments = _split_flags(arguments)
    is_sweep = "-m" in flags or "--multirun" in flags
    if sweeps.needs_multirun(assignments) and not is_sweep:
        is_sweep = True
        flags.append("-m")
    overrides = [to_override(command, assignment, is_sweep) for assignment in assignments]
    if not any(override.startswith("out=") for override in overrides):
        overrides.append(f"out={default_output_folder(command.name)}")

    with config_errors_as_input_errors():
        sample_jobs = _compose_sample_jobs(flags, overrides) if is_sweep else []
        for job_settings in sample_jobs:
            check(job_settings)
        # hydra.main composes twice, which takes a third of a second. Only Hydra's own flags, keys
        # and interpolations need it.
        if flags or re.search(r"hydra|\$", " ".join(overrides)):
            composed = _run_hydra_main([*flags, *overrides], run)
        else:
            composed = compose(overrides)
        settings = None if composed is None else to_settings(composed)
    if sample_jobs and any(override.startswith("sweeper=") for override in overrides):
        sweeps.report_best(str(sample_jobs[0].out))
    if settings is not None:
        run(settings)


def _split_flags(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return Hydra's flags with their values, and the remaining arguments."""
    flags = []
    assignments = []
    remaining = iter(arguments)
    for argument in remaining:
        if argument in _FLAGS_WITH_A_VALUE:
            flags += [argument, next(remaining, "")]
        elif argument.startswith("-"):
            flags.append(argument)
        else:
            assignments.append(argument)
    return flags, assignments


def _run_hydra_main(arguments: list[str], run: SettingsCallback) -> DictConfig | None:
    """Hand a command line to Hydra, which runs a sweep's jobs or answers a flag such as --cfg.

    A single run's config is returned instead. It runs outside Hydra, which would add a message of
    its own to any error.
    """
    single_run = None

    @hydra.main(str(conf_folder()), PRIMARY_CONFIG, version_base=HYDRA_VERSION_BASE)
    def main(composed: DictConfig) -> object:
        nonlocal single_run
        context = HydraConfig.get()
        if context.mode == RunMode.MULTIRUN:
            settings = sweeps.sweep_job_settings(to_settings(composed), context.runtime.output_dir)
            return _run_sweep_job(run, settings)
        OmegaConf.resolve(composed)
        single_run = composed
        return None

    register_schema()
    try:
        with _as_process_arguments(arguments):
            main()
    except ValueError as error:
        if "No trials are completed" not in str(error):  # Optuna's words
            raise
        raise InputError("Every job of the sweep failed. Their messages are above.") from error
    return single_run


def _run_sweep_job(run: SettingsCallback, settings: Config) -> object:
    with log_to_stderr():
        log.info("Job %s", settings.out)
        try:
            return run(settings)
        except InputError as error:  # the sweep goes on, and ends with only its first failure
            log.warning("%s failed: %s", settings.out, error)
            raise


def _compose_sample_jobs(flags: Sequence[str], overrides: Sequence[str]) -> list[Config]:
    """Compose a few of a sweep's jobs, so that a bad value fails before the first of them."""
    search_path = [
        f"hydra.searchpath=[{quote(f'file://{folder}')}]" for folder in _config_dirs(flags)
    ]
    configs = [compose([*search_path, *job]) for job in sweeps.probe_overrides(overrides)]
    # An interpolation of Hydra's own keys has no value until its job runs.
    return [to_settings(config) for config in configs if "${hydra" not in OmegaConf.to_yaml(config)]


def _config_dirs(flags: Sequence[str]) -> Iterator[Path]:
    """Yield the folders of `--config-dir DIR` and `--config-dir=DIR`."""
    for position, flag in enumerate(flags):
        name, equals, value = flag.partition("=")
        if name in _CONFIG_DIR_FLAGS:
            yield Path(value if equals else flags[position + 1]).resolve()


@contextmanager
def _as_process_arguments(arguments: list[str]) -> Iterator[None]:
    """Put arguments where `hydra.main` reads them, and make it raise its errors."""
    process_arguments = sys.argv
    sys.argv = ["palmap", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = process_arguments
