"""Which keys a command takes, and which of them are paths or lists."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from palmap.config.schema import COMMANDS, Config
from palmap.core.errors import InputError
from palmap.core.settings import conf_folder

PATH_KEY = re.compile(
    r"out|checkpoint|run|assessment|.*\.(path|dates|folds|plantation_map|area|grid|scheduler|broad|strict|labels)"
    r"|masks\..*|matching\.regions|terrain\.forest|clouds\.(add|delete)"
)
LIST_KEY = re.compile(
    r"data\.(bands|band_names|nodata|valid_range|bbox)|model\.(hidden|committee)|sieve\.classes"
    r"|base\.(forest|others)|season|plantations\.classes|growth\.(species\..*\.)?[ab]"
    r"|steps|toa\.(gains|biases)|clouds\.heights_m|mosaic\.order"
    r"|strategy|mixed|change\.forest|compare\..*classes"
    r"|crf\.forbidden|legend\.(ignore|sieve|bare_soil|classes\..*)"
)


def group_names() -> list[str]:
    return [folder.name for folder in conf_folder().iterdir() if folder.is_dir()]


def check_key(command: str, name: str) -> None:
    """Refuse a key that the command would ignore."""
    keys = list(_dotted(COMMANDS[command].values_read(Config())))
    known = name in group_names() or any(f"{name}.".startswith(f"{own}.") for own in keys)
    if not (known and COMMANDS[command].reads(name)):
        near = "".join(f" Did you mean {close}?" for close in get_close_matches(name, keys, 1))
        raise InputError(
            f"`palmap {command}` has no key {name}.{near} `palmap {command} --help` lists its keys."
        )


def explain(error: BaseException) -> str:
    """Cut an error of Hydra or OmegaConf down to what concerns the user."""
    parts = [str(error), str(error.__cause__ or "")]
    kept = (re.split(r"\s*(?:full_key:|Config search path:|See https)", part)[0] for part in parts)
    return ": ".join(dict.fromkeys(" ".join(part.split()) for part in kept if part))


def _dotted(values: dict[str, Any]) -> Iterator[str]:
    for section, value in values.items():
        yield from (f"{section}.{key}" for key in value) if isinstance(value, dict) else [section]
