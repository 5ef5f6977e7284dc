"""Spectral indices, derived on request from the bands that a source has."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError
from palmap.data.bands import MAX_PHYSICAL_VALUE


class _Formula(NamedTuple):
    """An index's bands, and the function that turns them into its numerator and denominator."""

    bands: tuple[str, ...]
    fraction: Callable[..., tuple[np.ndarray, np.ndarray]]


_FORMULAS = {
    "ndvi": _Formula(("nir", "red"), lambda nir, red: (nir - red, nir + red)),
    "evi": _Formula(
        ("nir", "red", "blue"),
        lambda nir, red, blue: (2.5 * (nir - red), nir + 6 * red - 7.5 * blue + 1),
    ),
    "lswi": _Formula(("nir", "swir1"), lambda nir, swir1: (nir - swir1, nir + swir1)),
}


def derivable_indices(stored: Collection[str]) -> tuple[str, ...]:
    """Return the indices that are not stored, and that the stored bands allow."""
    return tuple(
        name
        for name in _FORMULAS
        if name not in stored and all(band in stored for band in _bands_of_index(name, stored))
    )


def source_bands(bands: Sequence[str], stored: Collection[str]) -> list[str]:
    """Return the stored bands to read for `bands`: themselves, or those of a derived index."""
    derived = derivable_indices(stored)
    to_read = []
    for name in bands:
        to_read += _bands_of_index(name, stored) if name in derived else [name]
    return list(dict.fromkeys(to_read))


def compute_index(name: str, bands: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return an index. It is NaN where bands near zero or below make it meaningless."""
    reflectances = (bands[band] for band in _bands_of_index(name, bands))
    numerator, denominator = _FORMULAS[name].fraction(*reflectances)
    with np.errstate(divide="ignore", invalid="ignore"):
        index = numerator / denominator
    return np.where((denominator > 0) & (np.abs(index) <= MAX_PHYSICAL_VALUE), index, np.nan)


def with_indices(
    values: np.ndarray, stored_bands: Sequence[str], output_bands: Sequence[str]
) -> np.ndarray:
    """Return the bands that are asked for, deriving any index that is not stored.

    Args:
        values: (any, band, ...) physical values.
        stored_bands: The roles along their second axis.
        output_bands: The roles along the second axis of the result.
    """
    if list(stored_bands) == list(output_bands):
        return values
    bands = dict(zip(stored_bands, values.swapaxes(0, 1), strict=True))
    if "evi" in output_bands and "evi" not in bands:
        red = bands["red"]
        if np.count_nonzero(red > MAX_PHYSICAL_VALUE) > np.count_nonzero(red <= MAX_PHYSICAL_VALUE):
            raise InputError("EVI needs reflectances, and these are stored counts. Set data.scale.")
    layers = [bands[name] if name in bands else compute_index(name, bands) for name in output_bands]
    return np.stack(layers, axis=1)


def _bands_of_index(name: str, stored: Collection[str]) -> list[str]:
    # Sentinel-2 at 20 m has only the narrow near infrared.
    nir = "nir" if "nir" in stored else "nir_narrow"
    return [nir if band == "nir" else band for band in _FORMULAS[name].bands]
