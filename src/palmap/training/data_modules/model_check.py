"""Refuses a model whose inputs or outputs would mean something else than a data module's do."""

from collections.abc import Sequence

from palmap.core.errors import InputError, format_list
from palmap.core.legend import Legend
from palmap.models.palm import Palm


def check_model_fits(model: Palm, bands: Sequence[str], year_start: int, legend: Legend) -> None:
    """Compare a model with the samples that it is to train on.

    Args:
        model: A new one, or one that was loaded.
        bands: The samples', in order.
        year_start: The month in which their mapping years start.
        legend: Their classes, and any species.
    """
    compared: dict[str, tuple[Sequence[object], Sequence[object]]] = {
        "the bands": (model.features.bands, tuple(bands)),
        "the year_start": ([model.features.calendar.year_start], [year_start]),
        "the classes": (model.legend.classes, legend.classes),
    }
    if model.legend.species and legend.species:
        compared["the species"] = model.legend.species, legend.species
    for name, (of_model, of_samples) in compared.items():
        if of_model != of_samples:
            raise InputError(
                f"The model has {name} {format_list(of_model, 20)}, and the samples have "
                f"{format_list(of_samples, 20)}. Read the same ones, or make a new model."
            )
