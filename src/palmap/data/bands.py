"""Band roles, and the names by which files know them."""

import re
from collections.abc import Iterable, Sequence

from palmap.core.errors import InputError, listing

ROLES = ("blue", "green", "red", "nir", "nir2", "swir1", "swir2", "ndvi", "evi")
LARGEST_PHYSICAL = 2.0  # reflectances and indices stay below this
MODIS_LAYERS = {
    "blue": "sur_refl_b03",
    "green": "sur_refl_b04",
    "red": "sur_refl_b01",
    "nir": "sur_refl_b02",
    "nir2": "sur_refl_b05",
    "swir1": "sur_refl_b06",
    "swir2": "sur_refl_b07",
}
_ALIASES = {layer: role for role, layer in MODIS_LAYERS.items()} | {
    "mir": "swir2",  # MOD13Q1's name for MODIS band 7
    "swir_1": "swir1",
    "swir_2": "swir2",
    "swir16": "swir1",
    "swir22": "swir2",
}
# Layers that describe an observation. A model must not learn from them.
AUXILIARY = ("doy", "day_of_year", "qa", "qc", "quality", "reliability", "state_500m", "cloud")


def slug(name: str) -> str:
    """Lower-case a column or band name, and join its words with underscores."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def band_name(name: str) -> str:
    """Return the role that `name` stands for, or else its slug."""
    return _ALIASES.get(slug(name), slug(name))


def role_within(text: str) -> str | None:
    """Return the role or auxiliary layer that is named last among the words of `text`."""
    words = f"_{slug(text)}_"
    ends = {
        name: words.rfind(f"_{name}_") + len(name)
        for name in (*ROLES, *_ALIASES, *AUXILIARY)
        if f"_{name}_" in words
    }
    return band_name(max(ends, key=ends.__getitem__)) if ends else None


def in_order(bands: Iterable[str]) -> tuple[str, ...]:
    """Sort bands, so that the order of files or columns does not shape a model."""
    distinct = set(bands)
    others = sorted(distinct - set(ROLES), key=lambda name: (len(name), name))
    return (*(role for role in ROLES if role in distinct), *others)


def select_bands(
    available: Sequence[str], wanted: Sequence[str] | None, source: object
) -> tuple[str, ...]:
    """Return the bands that `data.bands` names, or all."""
    if wanted is None:
        return tuple(available)
    names = in_order(map(band_name, wanted))
    if absent := [name for name in names if name not in available]:
        raise InputError(
            f"data.bands names {listing(absent)}, but {source} has only {listing(available, 20)}."
        )
    return names


def require_model_bands(available: Sequence[str], needed: Sequence[str], source: object) -> None:
    if absent := [name for name in needed if name not in available]:
        shared = ",".join(name for name in needed if name in available)
        remedy = f", or train a model with data.bands=[{shared}]" if shared else ""
        raise InputError(
            f"The model needs the bands {listing(absent, 20)}, which {source} lacks: it has "
            f"{listing(available, 20)}. Give data with those bands{remedy}."
        )
