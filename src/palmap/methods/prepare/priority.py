"""Which scenes of a year to take, and which to lay on top (LAPAN 2014, sections 6.1 and 6.7)."""

import math
from collections.abc import Sequence

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import SelectSettings

_OLDER_LANDSAT_PREFERENCE = {4: 0.9, 5: 0.9, 7: 0.95}
_SLC_OFF_PREFERENCE = 0.8
_HAZE_SCALE = 0.1  # the blue reflectance that costs a scene a factor of e


def sensor_preference(scene: RawScene) -> float:
    """Rank newer sensors (1) over Landsat 7, that over 5 and 4, and those over 7 with stripes."""
    if scene.is_slc_off:
        return _SLC_OFF_PREFERENCE
    return _OLDER_LANDSAT_PREFERENCE.get(scene.satellite or 0, 1.0)


def choose_scenes(
    clear: np.ndarray, land: np.ndarray, preferences: Sequence[float], settings: SelectSettings
) -> dict[int, float]:
    """Take scenes in turn by the clear land that they add. At least one is taken.

    Args:
        clear: (scene, pixel) bool.
        land: (pixel) bool.
        preferences: The weight of each scene's gain.
        settings: When to stop.

    Returns:
        The share of the land that each scene adds, by its index, in the order of taking.
    """
    chosen: dict[int, float] = {}
    uncovered = land.copy()
    while len(chosen) < min(settings.most, len(clear)):
        gains = (clear & uncovered).sum(axis=1) / max(1, land.sum())
        min_gain = settings.min_gain if chosen else 0
        weighted_gains = np.where(gains >= min_gain, gains * preferences, 0)
        if chosen and not weighted_gains.any():
            break
        best = int(weighted_gains.argmax())
        chosen[best] = float(gains[best])
        uncovered &= ~clear[best]
    return chosen


def mosaic_score(scene: RawScene, clear_share: float, unbroken_share: float, haze: float) -> float:
    """Return how high a scene should lie in a mosaic. qa.json calls it "merit".

    Args:
        scene: Its sensor counts.
        clear_share: Of its pixels.
        unbroken_share: Of its pixels, those that are clear and far from any that is not.
        haze: The blue reflectance of its darkest clear land; 0 if that is not known.
    """
    ground_score = (clear_share + unbroken_share) / 2
    return ground_score * sensor_preference(scene) * math.exp(-haze / _HAZE_SCALE)


def ranks_in_order(order: Sequence[str], scenes: Sequence[RawScene]) -> dict[str, int]:
    """Return, by name, the first place in `mosaic.order` of each scene that it names or dates."""
    ranks: dict[str, int] = {}
    for rank, entry in enumerate(order):
        names = [scene.name for scene in scenes if entry.casefold() in _name_and_date(scene)]
        if not names:
            raise InputError(
                f'mosaic.order: "{entry}" is no part of a scene\'s name or date. The scenes are '
                f"{format_list((scene.name for scene in scenes), 4)}."
            )
        for name in names:
            ranks.setdefault(name, rank)
    return ranks


def _name_and_date(scene: RawScene) -> str:
    text = scene.name if scene.date is None else f"{scene.name} {scene.date}"
    return text.casefold()
