"""Turns `key=value` as a user types it into an override that Hydra reads in the same way."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from palmap.config.keys import (
    check_key,
    group_names,
    is_list_key,
    is_mapping_key,
    is_path_key,
    takes_several_paths,
)
from palmap.core.errors import InputError
from palmap.engine.command import Command


def to_override(command: Command, argument: str, in_sweep: bool) -> str:
    """Refuse a key that the command would ignore, and quote a value that Hydra would misread.

    Args:
        command: The command that is to run.
        argument: `key=value`, perhaps with Hydra's `+` or `~` in front.
        in_sweep: Whether commas separate the values of a sweep, and not the entries of a list.
    """
    prefixed_key, equals, value = argument.partition("=")
    key = prefixed_key.lstrip("+~")
    is_deletion = prefixed_key.startswith("~") and not equals
    if key.startswith("hydra") or is_deletion:
        return argument
    if not equals:
        raise InputError(f'"{argument}" is not a setting. Write settings as key=value.')
    check_key(command, key)
    if is_mapping_key(key) and key not in group_names():
        if not re.fullmatch(r"[\w.-]+", key, re.ASCII):
            raise InputError(
                f'"{key}": a key cannot hold accents or spaces. Put this class in a file, and '
                "give that as legend.path."
            )
        prefixed_key = f"++{key}"  # the entry may be new

    is_bare = value[:1] not in "'\""  # neither quoted nor empty
    if is_path_key(key) and is_bare and value != "null":
        return f"{prefixed_key}={_quote_paths(key, value, in_sweep)}"
    if is_list_key(key) and not (in_sweep or value == "null" or value.startswith("[")):
        value = f"[{value}]"
    return f"{prefixed_key}={_quote_if_needed(value)}"


def quote(text: str) -> str:
    """Return text as a quoted string of Hydra's syntax."""
    return QuotedString(text, Quote.single).with_quotes()


def _quote_paths(key: str, value: str, in_sweep: bool) -> str:
    """Quote a path always, so that a name such as 007 or a=b arrives as typed."""
    looks_like_list = _in_brackets(value) or ("," in value and not in_sweep)
    # Path.exists would raise for a list that is longer than a file name may be.
    if takes_several_paths(key) and looks_like_list and not os.path.exists(value):  # noqa: PTH110
        return _quote_entries(value.removeprefix("[").removesuffix("]"))
    paths = value.split(",") if in_sweep else [value]
    return ",".join(map(quote, paths))


def _quote_if_needed(value: str) -> str:
    """Quote what Hydra's grammar has no place for outside quotes, such as accents."""
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return _quote_entries(value[1:-1]) if _in_brackets(value) else quote(value)
    return value


def _in_brackets(value: str) -> bool:
    return value.startswith("[") and value.endswith("]")


def _quote_entries(entries: str) -> str:
    return f"[{','.join(quote(entry.strip()) for entry in entries.split(','))}]"
