"""Which scenes of a year to take, and which to lay on top (LAPAN 2014, sections 6.1 and 6.7)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import SelectSettings

_HAZE = 0.1  # the blue reflectance that costs a scene a factor of e


def preference(scene: RawScene) -> float:
    """Rank Landsat 8 and 9 over 7, that over 5 and 4, and those over 7 with stripes."""
    return 0.8 if scene.has_stripes else {4: 0.9, 5: 0.9, 7: 0.95}.get(scene.satellite or 0, 1.0)


def choose(
    clear: np.ndarray, land: np.ndarray, preferences: Sequence[float], settings: SelectSettings
) -> dict[int, float]:
    """Take scenes in turn by the land that they add. Return each one's share of that.

    Args:
        clear: (scene, pixel) marks; `land` is (pixel).
    """
    chosen: dict[int, float] = {}
    lacking = land.copy()
    while len(chosen) < min(settings.most, len(clear)):
        gains = (clear & lacking).sum(axis=1) / max(1, land.sum())
        worth = np.where(gains >= settings.min_gain * bool(chosen), gains * preferences, 0)
        if chosen and not worth.any():
            break
        best = int(worth.argmax())
        chosen[best] = float(gains[best])
        lacking &= ~clear[best]
    return chosen


def merit(scene: RawScene, clear: float, unbroken: float, haze: float | None) -> float:
    """Favour large and unbroken clear ground, little haze, and the better sensor."""
    return (clear + unbroken) / 2 * preference(scene) * math.exp(-(haze or 0) / _HAZE)


def listed_ranks(order: Sequence[str], scenes: Sequence[RawScene]) -> dict[str, int]:
    """Return the place in `mosaic.order` of each scene that it names, or dates."""
    ranks: dict[str, int] = {}
    for rank, entry in enumerate(order):
        named = [s.name for s in scenes if entry.casefold() in f"{s.name} {s.date}".casefold()]
        if not named:
            raise InputError(
                f'mosaic.order: "{entry}" is no part of a scene\'s name or date. The scenes are '
                f"{format_list((scene.name for scene in scenes), 4)}."
            )
        ranks = dict.fromkeys(named, rank) | ranks
    return ranks


def in_priority(merits: Mapping[str, float], ranks: Mapping[str, int]) -> list[str]:
    return sorted(merits, key=lambda name: (ranks.get(name, math.inf), -merits[name], name))
