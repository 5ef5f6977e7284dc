"""Builds a command's config from conf/ and the user's overrides, through Hydra."""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmap.config.keys import LIST_KEY, PATH_KEY, check_key, explain
from palmap.config.schema import COMMANDS, Config
from palmap.core.errors import InputError
from palmap.core.messages import log_to_stderr
from palmap.core.settings import conf_folder
from palmap.engine.run_folder import default_output_folder
from palmap.training import sweeps

log = logging.getLogger(__name__)

_FLAGS_WITH_A_VALUE = ("--config-dir", "-cd", "--cfg", "-c", "--package", "-p")

ConfigStore.instance().store("schema", Config)


def launch(
    command: str,
    arguments: Sequence[str],
    run: Callable[[Config], object],
    check: Callable[[Config], object] = id,
) -> None:
    """Call `run` once, or with `-m` once for each job of the sweep, in a folder of its own.

    Args:
        check: Sees every swept value before the first job starts.
    """
    flags: list[str] = []
    overrides: list[str] = []
    remaining = iter(arguments)
    for argument in remaining:
        if argument in _FLAGS_WITH_A_VALUE:
            flags += [argument, next(remaining, "")]
        else:
            (flags if argument.startswith("-") else overrides).append(argument)
    sweep = "-m" in flags or "--multirun" in flags
    if sweeps.needs_multirun(overrides) and not sweep:
        sweep, flags = True, [*flags, "-m"]
    overrides = [_checked(command, override, sweep) for override in overrides]
    if not any(override.startswith("out=") for override in overrides):
        overrides.append(f"out={default_output_folder(command)}")

    # hydra.main composes twice, which takes a third of a second. Only Hydra's own keys need it.
    plain = not flags and not re.search(r"hydra|\$", " ".join(overrides))
    single: list[DictConfig] = []

    @hydra.main(str(conf_folder()), "config", version_base="1.3")
    def job(composed: DictConfig) -> object:
        context = HydraConfig.get()
        if context.mode == RunMode.MULTIRUN:
            return _sweep_job(
                run, sweeps.as_sweep_job(_typed(composed), context.runtime.output_dir)
            )
        OmegaConf.resolve(composed)
        single.append(composed)  # it runs outside Hydra, which would add a message of its own
        return None

    try:
        probed = _probed(flags, overrides) if sweep else []
        for config in probed:
            check(config)
        if plain:
            single.append(_compose(overrides))
        else:
            with _as_process_arguments([*flags, *overrides]):
                job()
        configs = list(map(_typed, single))
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error)) from error
    except ValueError as error:
        if "No trials are completed" not in str(error):  # Optuna's words
            raise
        raise InputError("Every job of the sweep failed. Their messages are above.") from error
    if probed and any(override.startswith("sweeper=") for override in overrides):
        sweeps.report_best(str(probed[0].out))
    for config in configs:
        run(config)


def _sweep_job(run: Callable[[Config], object], config: Config) -> object:
    with log_to_stderr():
        log.info("Job %s", config.out)
        try:
            return run(config)
        except InputError as error:  # the sweep goes on, and ends with only its first failure
            log.warning("%s failed: %s", config.out, error)
            raise


def _probed(flags: list[str], overrides: list[str]) -> list[Config]:
    """Compose some of a sweep's jobs, so that a bad value fails before the first of them."""
    folders = [
        f"file://{Path(after or following).resolve()}"
        for (flag, _, after), following in zip(
            (flag.partition("=") for flag in flags), [*flags[1:], ""], strict=True
        )
        if flag in ("--config-dir", "-cd")
    ]
    search = [f"hydra.searchpath=[{_quoted(folder)}]" for folder in folders]
    composed = [_compose([*search, *probe]) for probe in sweeps.probe_overrides(overrides)]
    return [_typed(config) for config in composed if "${hydra" not in OmegaConf.to_yaml(config)]


def defaults(command: str) -> dict[str, Any]:
    """Return the keys that a command reads, with their defaults."""
    return COMMANDS[command].values_read(_typed(_compose([])))


def _compose(overrides: list[str]) -> DictConfig:
    with hydra.initialize_config_dir(str(conf_folder()), version_base="1.3"):
        return hydra.compose("config", overrides)


def _typed(composed: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_object(composed))


def _checked(command: str, override: str, sweep: bool) -> str:
    """Refuse a key that the command would ignore, and quote a value that Hydra would misread."""
    key, equals, value = override.partition("=")
    name = key.lstrip("+~")
    if name.startswith("hydra") or (key.startswith("~") and not equals):
        return override
    if not equals:
        raise InputError(f'"{override}" is not a setting. Write settings as key=value.')
    check_key(command, name)
    if name.startswith(
        (
            "legend.classes",
            "legend.codes",
            "legend.species",
            "model.options",
            "goal.users",
            "cpn.by_year",
            "growth.species",
            "terrain.c",
        )
    ):
        if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
            raise InputError(
                f'"{name}": a key cannot hold accents or spaces. Put this class in a file, and '
                "give that as legend.path."
            )
        key = f"++{name}"  # their entries are the user's to name
    if re.fullmatch(r"(source|target)\.(path|labels)", name) and value[:1] not in "'\"":
        listed = value[:1] + value[-1:] == "[]" or ("," in value and not sweep)
        if listed and not os.path.exists(value):  # noqa: PTH110
            return f"{key}={_quoted_list(value.removeprefix('[').removesuffix(']'))}"
    if PATH_KEY.fullmatch(name) and value != "null" and value[:1] not in "'\"":
        items = value.split(",") if sweep else [value]
        return f"{key}={','.join(map(_quoted, items))}"
    if LIST_KEY.fullmatch(name) and not (sweep or value == "null" or value.startswith("[")):
        value = f"[{value}]"
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        # Hydra's grammar has no place for accents and brackets outside quotes.
        if value.startswith("[") and value.endswith("]"):
            value = _quoted_list(value[1:-1])
        else:
            value = _quoted(value)
    return f"{key}={value}"


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _quoted_list(items: str) -> str:
    return f"[{','.join(_quoted(item.strip()) for item in items.split(','))}]"


@contextmanager
def _as_process_arguments(arguments: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and keeps its errors to itself unless this variable is set."""
    saved, sys.argv = sys.argv, ["palmap", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = saved
