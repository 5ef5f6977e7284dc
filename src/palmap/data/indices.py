"""Spectral indices, derived on request from the bands that a source has."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from palmap.core.errors import InputError
from palmap.data.bands import MAX_PHYSICAL_VALUE

# The bands of each index, and its numerator and denominator.
_INDICES: dict[str, tuple[tuple[str, ...], Callable[..., tuple[np.ndarray, np.ndarray]]]] = {
    "ndvi": (("nir", "red"), lambda nir, red: (nir - red, nir + red)),
    "evi": (
        ("nir", "red", "blue"),
        lambda nir, red, blue: (2.5 * (nir - red), nir + 6 * red - 7.5 * blue + 1),
    ),
    "lswi": (("nir", "swir1"), lambda nir, swir1: (nir - swir1, nir + swir1)),
}


def derivable_indices(stored: Collection[str]) -> tuple[str, ...]:
    """Return the indices that are not stored, and that the stored bands allow."""
    return tuple(
        name
        for name in _INDICES
        if name not in stored and all(band in stored for band in _inputs(name, stored))
    )


def source_bands(wanted: Sequence[str], stored: Collection[str]) -> list[str]:
    """Return the bands to read for `wanted`: themselves, or those that an index is made of."""
    derived = derivable_indices(stored)
    parts = (_inputs(name, stored) if name in derived else [name] for name in wanted)
    return list(dict.fromkeys(band for part in parts for band in part))


def compute_index(name: str, bands: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return an index. It is NaN where bands near zero or below make it meaningless."""
    above, below = _INDICES[name][1](*(bands[band] for band in _inputs(name, bands)))
    with np.errstate(divide="ignore", invalid="ignore"):
        index = above / below
    return np.where((below > 0) & (np.abs(index) <= MAX_PHYSICAL_VALUE), index, np.nan)


def with_indices(values: np.ndarray, read: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Turn values whose second axis holds the bands `read` into the bands `wanted`."""
    if list(read) == list(wanted):
        return values
    bands = dict(zip(read, values.swapaxes(0, 1), strict=True))
    if "evi" in wanted and "evi" not in bands:
        red = bands["red"]
        if np.count_nonzero(red > MAX_PHYSICAL_VALUE) > np.count_nonzero(red <= MAX_PHYSICAL_VALUE):
            raise InputError("EVI needs reflectances, and these are stored counts. Set data.scale.")
    return np.stack([bands[n] if n in bands else compute_index(n, bands) for n in wanted], axis=1)


def _inputs(name: str, stored: Collection[str]) -> list[str]:
    # Sentinel-2 at 20 m has only the narrow near infrared.
    nir = "nir_narrow" if "nir" not in stored else "nir"
    return [nir if band == "nir" else band for band in _INDICES[name][0]]
