from dataclasses import fields

import pytest

from palmap.config.keys import group_names, is_list_key, is_mapping_key, is_path_key, keys_of
from palmap.config.schema import COMMANDS


@pytest.mark.parametrize(
    ("key", "kinds"),
    [
        ("out", "path"),
        ("dem.path", "path"),
        ("masks.teak", "path"),
        ("terrain.forest", "path"),
        ("base.forest", "list"),
        ("season", "list"),
        ("legend.classes", "mapping"),
        ("legend.classes.path", "list mapping"),
        ("growth.species.rubber", "mapping"),
        ("growth.species.rubber.a", "list mapping"),
        ("model.options.grid", "mapping"),
        ("seed", ""),
        ("experiment", ""),
    ],
)
def test_a_keys_kind_follows_from_its_field(key, kinds):
    answers = {"path": is_path_key(key), "list": is_list_key(key), "mapping": is_mapping_key(key)}
    assert [kind for kind, applies in answers.items() if applies] == kinds.split()


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_a_command_lists_only_keys_that_its_settings_have(command):
    sections = [field.name for field in fields(command.settings)]
    assert set(command.keys.split()) <= {*sections, *keys_of(command), *group_names()}
