"""The encoders. Each file here is one, known by its name; docs/training.md says how to add one.

A file's `Encoder` is either a plain module that turns series into features, or a whole `Network`.
Its keyword-only arguments are its `model.options`.
"""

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
    """An encoder with all its options, so that a saved model does not depend on their defaults.

    Attributes:
        encoder: The name of its file in this package.
        options: The value of each of its keyword-only arguments.
    """

    encoder: str
    options: dict[str, Any]

    def build(self, days: Sequence[int], bands: int, members: int, outputs: int) -> Network:
        """Return an untrained network with this encoder.

        Args:
            days: (slot,) the calendar's days since the start of the mapping year.
            bands: The number of bands.
            members: The number of members.
            outputs: The number of outputs of each member.
        """
        encoder_class = _import_encoder(self.encoder, "The model's encoder")
        make_encoder = partial(encoder_class, days, bands, **self.options)
        if issubclass(encoder_class, Network):
            return make_encoder(members, outputs)
        return EncoderNetwork(make_encoder, days, bands, members, outputs)


def encoder_specs(settings: ModelSettings) -> list[EncoderSpec]:
    """Return the specs of `model.encoder` and its committee, or refuse a name or an option."""
    specs = []
    for position, network_settings in enumerate(settings.committee_settings()):
        spec = _resolve_spec(network_settings, "model.committee" if position else "model.encoder")
        # An encoder checks the ranges of its options as it is built, so a tiny one is built here.
        spec.build(days=(0, 100, 200), bands=2, members=1, outputs=2)
        specs.append(spec)
    return specs


def _import_encoder(name: str, key: str) -> type:
    """Return the `Encoder` class of a file. If there is no such file, the message names `key`."""
    # Only this package is searched, so that a name in a model's file cannot run other code.
    check_choice(key, name, sorted(module.name for module in pkgutil.iter_modules(__path__)))
    return import_module(f"{__name__}.{name}").Encoder


def _resolve_spec(settings: ModelSettings, key: str) -> EncoderSpec:
    """Check the options that are set for one encoder, and fill in the defaults of the others."""
    name = settings.encoder
    defaults = _default_options(_import_encoder(name, key))
    overrides = settings.options
    if settings.hidden:
        overrides = {"hidden": settings.hidden} | overrides
    for option, value in overrides.items():
        if option not in defaults:
            raise InputError(
                f"The encoder {name} has no option {option}. "
                f"It has: {format_list(defaults) or 'none'}."
            )
        if not _has_type_of_default(value, defaults[option]):
            raise InputError(
                f"model.options.{option}={value} is of the wrong kind. Its default is "
                f"{defaults[option]}."
            )
    return EncoderSpec(name, defaults | overrides)


def _default_options(encoder_class: type) -> dict[str, Any]:
    """Return the defaults of the keyword-only arguments, with tuples as lists, as in JSON."""
    return {
        option.name: list(option.default) if isinstance(option.default, tuple) else option.default
        for option in inspect.signature(encoder_class).parameters.values()
        if option.kind is option.KEYWORD_ONLY
    }


def _has_type_of_default(value: object, default: object) -> bool:
    if default is None:
        return True
    if type(default) is float:
        return type(value) in (float, int)
    return type(value) is type(default)
