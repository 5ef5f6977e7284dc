"""Gathers all the estimates that a cleaned sample supports into one assessment."""

from palmap.core.errors import format_list
from palmap.methods.accuracy.estimation.areas import estimate_yearly_areas, estimate_zone_areas
from palmap.methods.accuracy.estimation.assessment import assess_map
from palmap.methods.accuracy.estimation.comparison import compare_maps
from palmap.methods.accuracy.estimation.labelled_sample import LabelledSample
from palmap.methods.accuracy.estimation.results import Assessment
from palmap.methods.accuracy.estimation.strata_file import stratum_areas
from palmap.methods.accuracy.settings import AccuracySettings


def analyse_sample(sample: LabelledSample, settings: AccuracySettings) -> Assessment:
    """Assess the one map of a cleaned sample, or compare its three."""
    if sample.is_comparison:
        region_areas = stratum_areas(sample.strata).to_dict()
        assessment = compare_maps(sample.samples, region_areas, settings.compare.classes)
    else:
        assessment = _assess_one_map(sample, settings.post_stratify)
    assessment.left_out = sample.left_out

    design = sample.design
    assesses_sampled_map = not (settings.maps.path or settings.maps.year)
    if design and design.maps.year and assesses_sampled_map:
        assessment.details["year"] = design.maps.year
    return assessment


def _assess_one_map(sample: LabelledSample, post_stratify: bool) -> Assessment:
    """Estimate accuracy and area, and also areas by year and by zone if the sample has those."""
    assessment = assess_map(sample.samples, sample.strata, sample.design_name, post_stratify)
    assessment.yearly_areas = estimate_yearly_areas(
        sample.samples, sample.strata, sample.design_name, post_stratify
    )
    if sample.design_name == "systematic":
        assessment.notes.append(
            "A lattice has no variance of its own: these intervals tend to be wide."
        )
    if sample.zone_strata_ha is not None:
        zone_areas = estimate_zone_areas(
            sample.samples, sample.strata, sample.zone_strata_ha, sample.design_name
        )
        assessment.zone_areas = zone_areas
        undersampled_zones = list(zone_areas.query("unassessed_ha > 0")["zone"].unique())
        if undersampled_zones:
            assessment.notes.append(
                f"{len(undersampled_zones)} zones lack samples in some or all strata "
                f"({format_list(undersampled_zones)}). Their areas leave out the unassessed_ha of "
                "zones.csv."
            )
    return assessment
