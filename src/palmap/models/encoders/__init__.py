"""The encoders. Each file here is one, known by its name; docs/training.md says how to add one."""

import inspect
import pkgutil
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from palmap.core.errors import InputError, check_choice, format_list
from palmap.models.networks import EncoderNetwork, Network
from palmap.models.settings import ModelSettings


class EncoderSpec(NamedTuple):
    """An encoder with all its options, so that a saved model does not depend on their defaults."""

    encoder: str
    options: dict[str, Any]

    def build(self, days: Sequence[int], bands: int, members: int, outputs: int) -> Network:
        kind = _find(self.encoder, "The model's encoder")
        make = partial(kind, days, bands, **self.options)
        if issubclass(kind, Network):
            return make(members, outputs)
        return EncoderNetwork(make, days, bands, members, outputs)


def encoder_specs(settings: ModelSettings) -> list[EncoderSpec]:
    """Return `model.encoder` and its committee, or refuse a name or an option."""
    specs = []
    for number, member in enumerate(settings.members()):
        given = ({"hidden": member.hidden} if member.hidden else {}) | member.options
        specs.append(_spec(member.encoder, given, "model.committee" if number else "model.encoder"))
        specs[-1].build((0, 100, 200), 2, 1, 2)  # it checks the ranges of its own options
    return specs


def _find(name: str, key: str) -> type:
    # Only this package is searched, so that a name in a model's file cannot run other code.
    check_choice(key, name, sorted(module.name for module in pkgutil.iter_modules(__path__)))
    return import_module(f"{__name__}.{name}").Encoder


def _spec(name: str, given: dict[str, Any], key: str) -> EncoderSpec:
    options = {
        option.name: list(option.default) if isinstance(option.default, tuple) else option.default
        for option in inspect.signature(_find(name, key)).parameters.values()
        if option.kind is option.KEYWORD_ONLY
    }
    for option, value in given.items():
        if option not in options:
            raise InputError(
                f"The encoder {name} has no option {option}. It has: {format_list(options) or 'none'}."
            )
        kind = type(options[option])
        if options[option] is not None and type(value) not in (
            kind,
            int if kind is float else kind,
        ):
            raise InputError(
                f"model.options.{option}={value} is of the wrong kind. Its default is "
                f"{options[option]}."
            )
    return EncoderSpec(name, options | given)
