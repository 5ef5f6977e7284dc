"""Corrects a scene cell by cell, and decides what becomes of each pixel."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from palmap.core.blocks import pad_window, slices_within
from palmap.core.grid import Grid
from palmap.core.maps import MISSING
from palmap.data.maps.masks import AreaMask
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.corrections.cloud_shadows import Pairs, pair
from palmap.methods.prepare.corrections.clouds import (
    CERTAIN,
    DARK,
    OBSERVED,
    POSSIBLE,
    STATES,
    UNLIT,
    WATER,
)
from palmap.methods.prepare.inputs.raw_scene import FAULTY, MARKED
from palmap.methods.prepare.passes.radiometry import judged, sea_level_kelvin, spectral_bits
from palmap.methods.prepare.passes.reading import CELL, Pixels
from palmap.methods.prepare.settings import CloudSettings
from palmap.methods.prepare.work_cache import Record

_POOLED_EDGE = 2400  # of the grid on which clouds are paired
_PAIRING_BYTES = 40  # a pixel of that grid
_LEAST_CLEAR = 0.01


class Corrected(NamedTuple):
    """The written bands, and the bits of each pixel; and those of each `step` by `step` pixels."""

    values: BlockStore
    bits: BlockStore
    pooled: np.ndarray
    step: int


class Rules(NamedTuple):
    """What masks a scene, beside its faults. `edits` are the polygons of "add" and "delete"."""

    settings: CloudSettings
    spectral: bool
    terrain: bool
    qa: bool
    edits: Mapping[str, AreaMask]
    kelvin: float | None = None


@dataclass
class _Correct(Step[Window, np.ndarray]):
    pixels: Pixels
    rules: Rules
    into: Corrected

    def __call__(self, window: Window) -> np.ndarray:
        scene, (values, bits), chill = self.pixels.scene, self.pixels.corrected(window), None
        if self.rules.kelvin:
            heights = self.pixels.heights_in(window)
            chill = self.rules.kelvin - sea_level_kelvin(scene, values, heights)
        seen = spectral_bits(scene, values, chill, self.rules.settings.limits)
        bits |= seen if self.rules.spectral else seen & WATER
        if self.rules.terrain:
            bits |= self.pixels.unlit(window) * np.uint8(UNLIT)
        written = values[[name in scene.written for name in scene.bands]]
        bits = (bits | OBSERVED) * ~np.isnan(written.sum(axis=0))
        self.into.values.write(window, _rounded(written))
        self.into.bits.write(window, bits)
        return _pooled(bits, self.into.step)


@dataclass
class _Decide(Step[Window, np.ndarray]):
    grid: Grid
    corrected: Corrected
    rules: Rules
    pairs: Pairs | None
    states: BlockStore

    def __call__(self, window: Window) -> np.ndarray:
        """Return the count of each state, and of own marks (none, some) against the product's."""
        margin = self.rules.settings.buffer + 2 * clouds.GAP
        wider = pad_window(window, margin).crop(*self.grid.shape)
        bits, inner = self.corrected.bits.read(wider)[0], slices_within(wider, window)
        cloud = shadow = near = np.zeros(bits.shape, bool)
        if self.pairs:
            rows, cols = (np.arange(*span) // self.corrected.step for span in wider.toranges())
            likely, shaded = (zone[rows].take(cols, axis=1) for zone in self.pairs[:2])
            cloud = (bits & CERTAIN > 0) | (likely & (bits & POSSIBLE > 0))
            shadow = shaded & (bits & DARK > 0)
            if (masked := cloud | shadow).any():
                near = clouds.buffered(clouds.filled(masked), self.rules.settings.buffer)
        bits, part = bits[inner], self.grid.subgrid(window)
        edits = {name: own.read(self.grid, part) for name, own in self.rules.edits.items()}
        marks = {
            clouds.BUFFER: near[inner],
            clouds.BY_QA: (bits & MARKED > 0) & self.rules.qa,
            clouds.SHADOW: shadow[inner],
            clouds.CLOUD: cloud[inner],
        }
        states = np.where(bits & WATER > 0, np.uint8(clouds.LAKE), np.uint8(clouds.LAND))
        states[bits & UNLIT > 0], states[bits & FAULTY > 0] = clouds.BY_TERRAIN, MISSING
        for state, own in marks.items():
            np.copyto(states, state, where=own & ~edits.get("delete", np.False_))
        np.copyto(states, clouds.ADDED, where=edits.get("add", False))
        states[~(observed := bits & OBSERVED > 0)] = MISSING
        self.states.write(window, states)
        both = np.bincount(2 * near[inner][observed] + (bits[observed] & MARKED), minlength=4)
        return np.r_[np.bincount(states.ravel(), minlength=MISSING + 1)[: len(STATES)], both]


def correct(runner: Runner, pixels: Pixels, rules: Rules, scratch: Path) -> Corrected:
    scene = pixels.scene
    step = 2 ** int(np.ceil(np.log2(max(1, max(scene.grid.shape) / _POOLED_EDGE))))
    pooled = np.zeros([-(-side // step) for side in scene.grid.shape], np.uint8)
    cell_bytes = (16 * len(scene.bands) + 200) * CELL**2
    runner.plan_blocks((1, 1), 1, max(cell_bytes, _PAIRING_BYTES * pooled.size / runner.workers))
    stores = (
        BlockStore(scratch / "corrected", len(scene.written), "float32"),
        BlockStore(scratch / "bits", 1),
    )
    found, cells = Corrected(*stores, pooled, step), list(scene.grid.blocks(CELL))
    for cell, own in runner.run(f"{scene.name}: correcting", _Correct(pixels, rules, found), cells):
        pooled[cell.row_off // step :, cell.col_off // step :][: len(own), : own.shape[1]] = own
        for store in stores:
            store.mark_written(cell)
    return found


def decide(
    runner: Runner, pixels: Pixels, corrected: Corrected, rules: Rules, scratch: Path
) -> tuple[BlockStore, Record]:
    """Return each pixel's index of STATES, and the figures of the step `clouds`."""
    scene, pairs = pixels.scene, None
    if rules.spectral and scene.sun:
        metres = pixels.metres[0] * corrected.step, pixels.metres[1] * corrected.step
        pairs = pair(corrected.pooled, metres, scene.sun, rules.settings.heights_m)
    step = _Decide(scene.grid, corrected, rules, pairs, BlockStore(scratch / "states", 1))
    counts = np.zeros(len(STATES) + 4, np.int64)
    for cell, own in runner.run(f"{scene.name}: masking", step, list(scene.grid.blocks(CELL))):
        step.states.mark_written(cell)
        counts += own
    shares = counts[: len(STATES)] / max(1, counts[len(STATES) :].sum())
    clear = shares[: clouds.CLOUD].sum()
    record: Record = {"clear_share": clear, "shares": dict(zip(STATES, shares, strict=True))}
    if pairs:
        record |= {
            "thresholds": rules.settings.limits._asdict(),
            "land_kelvin": rules.kelvin,
            "clouds": pairs.clouds,
            "paired": len(pairs.heights),
            "median_height_m": np.median(pairs.heights) if len(pairs.heights) else None,
        }
        _, missed, extra, agreed = counts[len(STATES) :]
        if scene.has_qa and missed + extra + agreed:
            record["f1_against_quality_layer"] = 2 * agreed / (2 * agreed + missed + extra)
    return step.states, judged(record, clear >= _LEAST_CLEAR, f"only {clear:.1%} of it is clear")


def outline(corrected: Corrected, grid: Grid) -> shapely.Geometry:
    """Return the ground that a scene spans, stripes and all, in its own coordinate system."""
    seen = corrected.pooled & OBSERVED > 0
    rows = np.flatnonzero(seen.any(axis=1))
    first, last = seen[rows].argmax(axis=1), seen.shape[1] - seen[rows, ::-1].argmax(axis=1)
    cols, rows = np.r_[first, last, first, last], np.r_[rows, rows, rows + 1, rows + 1]
    x, y = grid.transform @ (cols * corrected.step, rows * corrected.step)
    return shapely.multipoints(np.c_[x, y]).convex_hull


def _rounded(values: np.ndarray) -> np.ndarray:
    """Keep 16 significant bits, as many as any sensor has. The files take half the room."""
    return ((values.view(np.uint32) + 0x80) & 0xFFFFFF00).view(np.float32)


def _pooled(bits: np.ndarray, step: int) -> np.ndarray:
    for axis in (0, 1):
        bits = np.bitwise_or.reduceat(bits, np.arange(0, bits.shape[axis], step), axis)
    return bits
