import numpy as np
import pytest

from palmap.config.composer import compose, compose_from_values, to_settings
from palmap.config.keys import group_choices, group_names
from palmap.methods.landcover.settings import TRAIN

CHOICES = [
    (group, choice)
    for group in sorted(set(group_names()) - {"launcher", "sweeper"})
    for choice in group_choices(group)
]


@pytest.mark.parametrize(("group", "choice"), CHOICES)
def test_a_group_means_the_same_from_python_as_on_the_command_line(group, choice):
    expected = to_settings(compose([f"{group}={choice}"]))
    assert compose_from_values(TRAIN, {group: choice}) == expected


def test_groups_and_keys_take_precedence_as_on_the_command_line():
    values = {
        "trainer.max_epochs": 3,
        "model": "tempcnn",
        "experiment": "accurate",
        "trainer": "gpu",
    }
    settings = compose_from_values(TRAIN, values)
    assert settings == to_settings(compose([f"{key}={value}" for key, value in values.items()]))
    assert (settings.trainer.max_epochs, settings.trainer.refit_epochs) == (3, 7)
    assert (settings.model.encoder, settings.model.committee) == ("tempcnn", [])


def test_python_values_arrive_as_they_are(tmp_path):
    values = {
        "data.path": tmp_path / "${x}",
        "data.bands": "ndvi",
        "model.hidden": np.array([8, 4]),
        "legend.classes": {"floresta densa": ("Mata",)},
        "legend.classes.campo": "Pasto",
    }
    settings = compose_from_values(TRAIN, values)
    assert (settings.data.path, settings.data.bands) == (f"{tmp_path}/${{x}}", ["ndvi"])
    assert settings.model.hidden == [8, 4]
    assert settings.legend.classes == {"floresta densa": ["Mata"], "campo": ["Pasto"]}
