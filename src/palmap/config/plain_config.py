"""Builds a command's config from Python values, as `composition` does from a command line."""

import os
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmap.config.keys import LIST_KEY, check_key, explain, group_names
from palmap.config.schema import Config
from palmap.core.errors import InputError, check_choice
from palmap.core.settings import conf_folder


def config_of(command: str, settings: Mapping[str, object]) -> Config:
    """Apply the groups of conf/, and then the dotted keys."""
    for key in settings:
        check_key(command, key)
        if key in ("launcher", "sweeper"):
            raise InputError(f"{key} belongs to sweeps, which run from the command line.")
    named = {key: v for key, v in settings.items() if key in group_names() and isinstance(v, str)}
    root = yaml.safe_load((conf_folder() / "config.yaml").read_bytes())
    usual = _choices(root, "")
    experiment = _file("experiment", named.get("experiment", usual["experiment"]))
    chosen = usual | _choices(experiment, "override /") | named
    try:
        groups = (_content(group, name) for group, name in chosen.items() if name)
        config = OmegaConf.merge(OmegaConf.structured(Config), *groups)
        for key in (key for key in settings if key not in named):
            value = _plain(settings[key])
            alone = LIST_KEY.fullmatch(key) and not isinstance(value, list | None)
            OmegaConf.update(config, key, [value] if alone else value)
        return cast(Config, OmegaConf.to_object(config))
    except OmegaConfBaseException as error:
        raise InputError(explain(error)) from error


def _file(group: str, name: str) -> dict[str, Any]:
    check_choice(group, name, sorted(path.stem for path in (conf_folder() / group).glob("*.yaml")))
    text = (conf_folder() / group / f"{name}.yaml").read_text(encoding="utf-8")
    return {"is_global": text.startswith("# @package _global_"), **yaml.safe_load(text)}


def _choices(content: Mapping[str, Any], prefix: str) -> dict[str, str]:
    entries = (entry for entry in content.get("defaults", ()) if isinstance(entry, dict))
    choices = {key.removeprefix(prefix): name for own in entries for key, name in own.items()}
    return {group: name for group, name in choices.items() if group in group_names()}


def _content(group: str, name: str) -> Any:
    """Return what a file of a group sets, after the files of that group that it builds on."""
    own = _file(group, name)
    bases = [n for n in own.pop("defaults", ()) if isinstance(n, str) and n != "_self_"]
    placed = own if own.pop("is_global") else {group: own}
    return OmegaConf.merge(*(_content(group, base) for base in bases), placed)


def _plain(value: object) -> Any:
    """Turn paths, tuples and NumPy's values into what a config can hold. Text stays text."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return os.fspath(value).replace("${", "\\${") if isinstance(value, str | os.PathLike) else value
