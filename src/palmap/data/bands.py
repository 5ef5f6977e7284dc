"""Band roles, and the names by which files know them."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Protocol

from palmap.core.errors import InputError, format_list

INDICES = ("ndvi", "evi", "lswi")
ROLES = (
    "coastal", "blue", "green", "red", "rededge1", "rededge2", "rededge3", "nir", "nir_narrow",
    "nir2", "swir1", "swir2", *INDICES,
)  # fmt: skip
MAX_PHYSICAL_VALUE = 2.0  # reflectances and indices stay below this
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
    **{f"{name}{n}": f"rededge{n}" for name in ("red_edge", "red_edge_") for n in (1, 2, 3)},
}
# Layers that describe an observation. A model must not learn from them.
AUXILIARY_LAYERS = (
    "doy",
    "day_of_year",
    "qa",
    "qc",
    "quality",
    "reliability",
    "state_500m",
    "cloud",
)


class HasBands(Protocol):
    """A cube or a series table."""

    @property
    def bands(self) -> tuple[str, ...]: ...

    @property
    def available_bands(self) -> tuple[str, ...]: ...


@lru_cache(maxsize=2**14)
def slug(name: str) -> str:
    """Lower-case a column or band name, and join its words with underscores."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def band_name(name: str) -> str:
    """Return the role that `name` stands for, or else its slug."""
    return _ALIASES.get(slug(name), slug(name))


@lru_cache(maxsize=2**12)
def role_in_name(text: str) -> str | None:
    """Return the role or auxiliary layer that is named last among the words of `text`."""
    words = f"_{slug(text)}_"
    ends = {
        name: words.rfind(f"_{name}_") + len(name)
        for name in (*ROLES, *_ALIASES, *AUXILIARY_LAYERS)
        if f"_{name}_" in words
    }
    return band_name(max(ends, key=ends.__getitem__)) if ends else None


def sort_bands(bands: Iterable[str]) -> tuple[str, ...]:
    """Sort bands, so that the order of files or columns does not shape a model."""
    distinct = set(bands)
    others = sorted(distinct - set(ROLES), key=lambda name: (len(name), name))
    return (*(role for role in ROLES if role in distinct), *others)


def select_bands(
    sources: Sequence[HasBands], wanted: Sequence[str] | None, where: object
) -> tuple[str, ...]:
    """Return the bands that `data.bands` names, or else those that the sources have as a rule."""
    usual = sort_bands(band for source in sources for band in source.bands)
    if wanted is None:
        return usual
    names = sort_bands(map(band_name, wanted))
    offered = sort_bands(band for source in sources for band in source.available_bands)
    if absent := [name for name in names if name not in offered]:
        raise InputError(
            f"data.bands names {format_list(absent)}, but {where} has only {format_list(offered, 30)}."
        )
    return names


def require_model_bands(source: HasBands, needed: Sequence[str], where: object) -> None:
    if absent := [name for name in needed if name not in source.available_bands]:
        shared = ",".join(name for name in needed if name in source.available_bands)
        remedy = f", or train a model with data.bands=[{shared}]" if shared else ""
        raise InputError(
            f"The model needs the bands {format_list(absent, 20)}, which {where} lacks: it has "
            f"{format_list(source.bands, 20)}. Give data with those bands{remedy}."
        )
