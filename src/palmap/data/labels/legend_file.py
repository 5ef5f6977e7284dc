"""Reads the user's own legend, `legend.path`."""

from dataclasses import replace
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmap.core.errors import InputError
from palmap.data.paths import existing_file
from palmap.data.settings import LegendSettings
from palmap.data.text import read_text


def resolve_legend(settings: LegendSettings) -> LegendSettings:
    """Replace the keys that the YAML file has; a legend.json of code to name gives `codes`."""
    if settings.path is None:
        return settings
    path = existing_file(settings.path, "legend.path")
    try:
        # The base loader keeps every name as text, also "no" and "010".
        content: Any = yaml.load(read_text(path), yaml.BaseLoader)
        if not isinstance(content, dict):
            raise InputError(f"legend.path: {path} must hold keys such as classes and codes.")
        if all(str(key).lstrip("-").isdecimal() for key in content):
            content = {"codes": content}
        content = {key: value for key, value in content.items() if value not in ("", "null", "~")}
        for key in {"codes", "species"} & content.keys():
            content[key] = {int(code): name for code, name in dict(content[key]).items()}
        checked = OmegaConf.merge(OmegaConf.structured(LegendSettings), content)
    except (OmegaConfBaseException, TypeError, ValueError, yaml.YAMLError) as error:
        reason = " ".join(str(error).split("full_key")[0].split())
        raise InputError(f"legend.path: {path} is not a valid legend: {reason}.") from error
    loaded: Any = OmegaConf.to_container(checked, resolve=False)
    return replace(replace(settings, **{key: loaded[key] for key in content}), path=None)
