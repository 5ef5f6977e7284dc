"""What the schema says of a dotted key: whether a command takes it, and what kind it is."""

from dataclasses import Field, fields, is_dataclass
from difflib import get_close_matches
from types import UnionType
from typing import Any, get_args, get_origin

from palmap.config.schema import Config
from palmap.core.errors import InputError
from palmap.core.settings import IS_PATH, conf_folder
from palmap.engine.command import Command


def group_names() -> list[str]:
    """Return the config groups, which are the folders of conf/."""
    return [folder.name for folder in conf_folder().iterdir() if folder.is_dir()]


def group_choices(group: str) -> list[str]:
    """Return the shipped choices of a config group."""
    return sorted(path.stem for path in (conf_folder() / group).glob("*.yaml"))


def keys_of(command: Command) -> list[str]:
    """Return every dotted key that a command reads."""
    keys = []
    for section, content in command.values_read(command.settings()).items():
        if isinstance(content, dict) and not is_mapping_key(section):
            keys += [f"{section}.{key}" for key in content]
        else:
            keys.append(section)
    return keys


def check_key(command: Command, key: str) -> None:
    """Refuse a key or a group that the command would ignore."""
    keys = keys_of(command)
    exists = key in group_names() or any(f"{key}.".startswith(f"{valid}.") for valid in keys)
    if not (exists and command.reads(key)):
        hint = "".join(f" Did you mean {match}?" for match in get_close_matches(key, keys, 1))
        raise InputError(
            f"`palmap {command.name}` has no key {key}.{hint} "
            f"`palmap {command.name} --help` lists its keys."
        )


def is_path_key(key: str) -> bool:
    """Tell whether a key names a file or an address."""
    field, entries = _find_field(key)
    return field is not None and not entries and (field.name == "path" or IS_PATH in field.metadata)


def is_list_key(key: str) -> bool:
    """Tell whether a key holds a list."""
    return get_origin(_type_of(key)) is list


def is_mapping_key(key: str) -> bool:
    """Tell whether a key is, or lies in, a mapping whose entries the user names."""
    field, _ = _find_field(key)
    return field is not None and get_origin(field.type) is dict


def takes_several_paths(key: str) -> bool:
    """Tell whether a key holds either one path or a list of them."""
    return is_path_key(key) and _type_of(key) is Any


def _find_field(key: str) -> tuple[Field[Any] | None, list[str]]:
    """Return the innermost field that a key reaches, and the names that follow it in the key."""
    names = key.split(".")
    field = None
    section: Any = Config
    while names and is_dataclass(section):
        field = next((member for member in fields(section) if member.name == names[0]), None)
        if field is None:
            break
        section = field.type
        del names[0]
    return field, names


def _type_of(key: str) -> Any:
    """Return the annotation of a key's value without its `| None`; None if it is not known."""
    field, entries = _find_field(key)
    annotation = field and field.type
    if isinstance(annotation, UnionType):
        annotation, _ = get_args(annotation)
    for _ in entries:
        annotation = get_args(annotation)[1] if get_origin(annotation) is dict else None
    return annotation
