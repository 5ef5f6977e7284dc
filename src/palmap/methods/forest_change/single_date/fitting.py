"""Fits each zone's rule: the base year (section 7.1), and then the other years (section 7.2)."""

import logging
from typing import Any

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.engine.runner import Runner
from palmap.methods.forest_change.settings import ForestChangeSettings
from palmap.methods.forest_change.single_date.base_year import fit_base_year
from palmap.methods.forest_change.single_date.imagery import (
    SUBZONE_LAYER,
    ZONE_LAYER,
    Composites,
    ImageryInputs,
)
from palmap.methods.forest_change.single_date.other_years import MatchingPixels, match_other_years
from palmap.methods.forest_change.single_date.rules import ZoneRule
from palmap.methods.forest_change.single_date.sampling import (
    draw_zone_pixels,
    read_composites_at,
    read_training_sample,
)

log = logging.getLogger(__name__)


def fit_rules(
    runner: Runner, composites: Composites, inputs: ImageryInputs, settings: ForestChangeSettings
) -> tuple[dict[str, ZoneRule], dict[str, Any]]:
    """Make a rule for each zone that lies on the imagery.

    Args:
        runner: Reads the samples of pixels.
        composites: The yearly composites, and the zones.
        inputs: The training sites, the matching regions, and the operator's rules. Those stand as
            they are, but for the years that they lack.
        settings: How to train and to match, and the seed.

    Returns:
        By zone, its rule; and by zone, the statistics of its fit, for forest.json.
    """
    rng = np.random.default_rng(settings.seed)
    operator_rules = {name_key(zone): rule for zone, rule in inputs.operator_rules.items()}
    training = read_training_sample(runner, composites, inputs, settings)
    rules = {}
    zone_statistics = {}
    for zone_index, zone in enumerate(composites.zone_names):
        pixels = draw_zone_pixels(composites, zone_index, None, rng)
        if not pixels.size:
            log.info("The zone %s lies off the imagery", zone)
            continue

        statistics: dict[str, Any] = {}
        if name_key(zone) in operator_rules:
            rule = operator_rules[name_key(zone)]
        elif training:
            rule, statistics = fit_base_year(
                zone,
                training.select_zone(zone_index),
                composites.bands,
                settings.base,
                settings.seed,
            )
        else:
            raise InputError(
                f'thresholds.path has no zone "{zone}", but {format_list(inputs.operator_rules)}. '
                "Give the same zones.path, or training sites as labels.path."
            )

        if inputs.matching_regions:
            pixels = draw_zone_pixels(composites, zone_index, inputs.matching_regions, rng)
            if not pixels.size:
                raise InputError(f'matching.regions has no polygon in the zone "{zone}". Add one.')
        pixels_by_year = _read_matching_pixels(runner, composites, pixels, zone_index, rule)
        statistics["matching"] = match_other_years(
            zone, rule, pixels_by_year, settings.matching, settings.seed
        )
        rules[zone] = rule
        zone_statistics[zone] = statistics
    if not rules:
        raise InputError("zones.path: no zone lies on the imagery. Check the file, and zones.crs.")
    _log_held_out_accuracies(zone_statistics)
    return rules, zone_statistics


def _read_matching_pixels(
    runner: Runner, composites: Composites, pixels: np.ndarray, zone_index: int, rule: ZoneRule
) -> dict[int, MatchingPixels]:
    layers = read_composites_at(runner, composites, pixels)
    # Where zones overlap, a pixel belongs to the first.
    layers = layers[..., layers[0, ZONE_LAYER] == zone_index]
    return {
        year: MatchingPixels(
            indices=rule.compute_indices(year_layers, composites.bands),
            subzone=year_layers[SUBZONE_LAYER].astype(int),
        )
        for year, year_layers in zip(composites.years, layers, strict=True)
    }


def _log_held_out_accuracies(zone_statistics: dict[str, Any]) -> None:
    for zone, statistics in zone_statistics.items():
        accuracy = statistics.get("held_out_accuracy")
        if accuracy is not None:
            log.info("%s: %.3f of the pixels of held-out sites are right", zone, accuracy)
