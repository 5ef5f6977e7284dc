"""Reads a legend from the YAML or JSON file that `legend.path` names."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmap.core.errors import InputError
from palmap.data.paths import existing_file
from palmap.data.settings import LegendSettings
from palmap.data.text import read_text

_YAML_NULLS = ("", "null", "~")


def resolve_legend(settings: LegendSettings) -> LegendSettings:
    """Return the settings with the keys of the legend file in the place of theirs, and no path."""
    if settings.path is None:
        return settings
    path = existing_file(settings.path, "legend.path")
    try:
        file_keys = _read_legend_keys(path)
        validated = OmegaConf.merge(OmegaConf.structured(LegendSettings), file_keys)
    except (OmegaConfBaseException, TypeError, ValueError, yaml.YAMLError) as error:
        # OmegaConf's messages end in lines about its own nodes.
        reason = " ".join(str(error).split("full_key")[0].split())
        raise InputError(f"legend.path: {path} is not a valid legend: {reason}.") from error
    typed_keys: Any = OmegaConf.to_container(validated, resolve=False)
    overrides = {key: typed_keys[key] for key in file_keys}
    overrides["path"] = None
    return replace(settings, **overrides)


def _read_legend_keys(path: Path) -> dict[str, Any]:
    """Return the keys that a file sets. One that only maps codes to names sets `codes`."""
    # The base loader keeps every name as text, also "no" and "010".
    content = yaml.load(read_text(path), yaml.BaseLoader)
    if not isinstance(content, dict):
        raise InputError(f"legend.path: {path} must hold keys such as classes and codes.")
    if all(str(key).lstrip("-").isdecimal() for key in content):
        content = {"codes": content}
    file_keys = {key: setting for key, setting in content.items() if setting not in _YAML_NULLS}
    for key in {"codes", "species"} & file_keys.keys():
        file_keys[key] = {int(code): name for code, name in dict(file_keys[key]).items()}
    return file_keys
