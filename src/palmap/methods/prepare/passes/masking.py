"""Gives each pixel of a corrected scene its class in the mask (LAPAN 2014, section 6.6)."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.blocks import pad_window, slices_within
from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.maps.masks import AreaMask
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.prepare import mask_classes
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.corrections.cloud_shadows import CloudPairs, pair_clouds_with_shadows
from palmap.methods.prepare.flags import (
    CERTAIN_CLOUD,
    DARK,
    FAULTY,
    OBSERVED,
    POSSIBLE_CLOUD,
    QA_CLOUD,
    UNLIT,
    WATER,
    has_flag,
)
from palmap.methods.prepare.passes.correcting import CELL_EDGE, CorrectedScene
from palmap.methods.prepare.passes.mask_criteria import MaskCriteria
from palmap.methods.prepare.qa import QaRecord, add_verdict

_MIN_CLEAR_SHARE = 0.01


class SceneMask(NamedTuple):
    """A scene's mask.

    Attributes:
        classes: Each pixel's index in `mask_classes.NAMES`, or MISSING.
        record: The figures and the verdict of the step `clouds`.
    """

    classes: BlockStore
    record: QaRecord


def build_mask(
    runner: Runner, corrected: CorrectedScene, criteria: MaskCriteria, scratch: Path
) -> SceneMask:
    """Pair the clouds with their shadows over the whole scene, and then classify each cell.

    Args:
        runner: Runs the pass.
        corrected: The scene and its flags.
        criteria: What masks it.
        scratch: The folder for the store of classes.
    """
    scene = corrected.scene
    pairs = _pair_clouds(corrected, criteria)
    classes = BlockStore(scratch / "states", 1)
    step = _MaskCell(scene.grid, corrected.flags, corrected.coarsening, criteria, pairs, classes)
    cells = list(scene.grid.blocks(CELL_EDGE))
    class_counts = np.zeros(len(mask_classes.NAMES), np.int64)
    confusion = np.zeros((2, 2), np.int64)
    for cell, counts in runner.run(f"{scene.name}: masking", step, cells):
        classes.mark_written(cell)
        class_counts += counts.by_class
        confusion += counts.confusion

    observed_count = confusion.sum()
    shares = class_counts / max(1, observed_count)
    clear_share = shares[mask_classes.CLEAR_LAND] + shares[mask_classes.WATER]
    figures: QaRecord = {
        "clear_share": clear_share,
        "shares": dict(zip(mask_classes.NAMES, shares, strict=True)),
    }
    if pairs:
        figures |= _cloud_figures(pairs, criteria)
        (_, missed), (extra, agreed) = confusion
        if scene.has_cloud_layer and missed + extra + agreed:
            figures["f1_against_quality_layer"] = 2 * agreed / (2 * agreed + missed + extra)
    reason = f"only {clear_share:.1%} of it is clear"
    return SceneMask(classes, add_verdict(figures, clear_share >= _MIN_CLEAR_SHARE, reason))


def _pair_clouds(corrected: CorrectedScene, criteria: MaskCriteria) -> CloudPairs | None:
    scene = corrected.scene
    if not (criteria.cloud_rules and scene.sun):
        return None
    row_step_m, col_step_m = scene.pixel_steps_m
    coarse_steps_m = row_step_m * corrected.coarsening, col_step_m * corrected.coarsening
    return pair_clouds_with_shadows(
        corrected.coarse_flags, coarse_steps_m, scene.sun, criteria.settings.heights_m
    )


def _cloud_figures(pairs: CloudPairs, criteria: MaskCriteria) -> QaRecord:
    return {
        "thresholds": criteria.settings.effective_thresholds._asdict(),
        "land_kelvin": criteria.land_kelvin,
        "clouds": pairs.cloud_count,
        "paired": len(pairs.heights_m),
        "median_height_m": np.median(pairs.heights_m) if len(pairs.heights_m) else None,
    }


class _CellCounts(NamedTuple):
    """The pixels of a cell.

    Attributes:
        by_class: (class) in the mask.
        confusion: (2, 2) the observed ones, by whether the cloud rules with their buffer mask
            them, and by whether the product's quality layer does.
    """

    by_class: np.ndarray
    confusion: np.ndarray


class _CloudMasks(NamedTuple):
    """The (y, x) cloud and shadow by the rules, and both together with their gaps and buffer."""

    cloud: np.ndarray
    shadow: np.ndarray
    buffered: np.ndarray


@dataclass
class _MaskCell(Step[Window, _CellCounts]):
    """Writes a cell's classes, and counts them."""

    grid: Grid
    flag_store: BlockStore
    coarsening: int
    criteria: MaskCriteria
    pairs: CloudPairs | None
    class_store: BlockStore

    def __call__(self, window: Window) -> _CellCounts:
        margin = self.criteria.settings.buffer + 2 * clouds.GAP_RADIUS
        padded = pad_window(window, margin).crop(*self.grid.shape)
        padded_flags = self.flag_store.read(padded)[0]
        inner = slices_within(padded, window)
        masks = _CloudMasks._make(mask[inner] for mask in self._cloud_masks(padded, padded_flags))
        flags = padded_flags[inner]

        classes = self._classify(window, flags, masks)
        self.class_store.write(window, classes)

        by_class = np.bincount(classes.ravel(), minlength=MISSING + 1)[: len(mask_classes.NAMES)]
        observed = has_flag(flags, OBSERVED)
        outcomes = 2 * masks.buffered[observed] + has_flag(flags[observed], QA_CLOUD)
        return _CellCounts(by_class, np.bincount(outcomes, minlength=4).reshape(2, 2))

    def _cloud_masks(self, window: Window, flags: np.ndarray) -> _CloudMasks:
        nothing = np.zeros(flags.shape, bool)
        if self.pairs is None:
            return _CloudMasks(nothing, nothing, nothing)
        rows, cols = (np.arange(*span) // self.coarsening for span in window.toranges())
        cloud_zone = self.pairs.cloud_zone[rows].take(cols, axis=1)
        shadow_zone = self.pairs.shadow_zone[rows].take(cols, axis=1)
        cloud = has_flag(flags, CERTAIN_CLOUD) | (cloud_zone & has_flag(flags, POSSIBLE_CLOUD))
        shadow = shadow_zone & has_flag(flags, DARK)
        masked = cloud | shadow
        if not masked.any():
            return _CloudMasks(cloud, shadow, nothing)
        buffered = clouds.grow(clouds.fill_gaps(masked), self.criteria.settings.buffer)
        return _CloudMasks(cloud, shadow, buffered)

    def _classify(self, window: Window, flags: np.ndarray, masks: _CloudMasks) -> np.ndarray:
        """Return each pixel's class. Where several apply, the one that is set last holds."""
        added = self._read_polygons(self.criteria.add_to_mask, window)
        deleted = self._read_polygons(self.criteria.delete_from_mask, window)
        classes = np.full(flags.shape, mask_classes.CLEAR_LAND, np.uint8)
        classes[has_flag(flags, WATER)] = mask_classes.WATER
        classes[has_flag(flags, UNLIT)] = mask_classes.TERRAIN_SHADOW
        classes[has_flag(flags, FAULTY)] = MISSING
        classes[masks.buffered & ~deleted] = mask_classes.BUFFER
        if self.criteria.quality_layer:
            classes[has_flag(flags, QA_CLOUD) & ~deleted] = mask_classes.QUALITY_LAYER
        classes[masks.shadow & ~deleted] = mask_classes.CLOUD_SHADOW
        classes[masks.cloud & ~deleted] = mask_classes.CLOUD
        classes[added] = mask_classes.ADDED
        classes[~has_flag(flags, OBSERVED)] = MISSING
        return classes

    def _read_polygons(self, polygons: AreaMask | None, window: Window) -> np.ndarray:
        if polygons is None:
            return np.zeros((window.height, window.width), bool)
        return polygons.read(self.grid, self.grid.subgrid(window))
