"""Draws the sample of a scene's pixels on which its corrections are fitted and checked."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.data.maps.masks import AreaMask
from palmap.engine.runner import Runner, Step
from palmap.methods.prepare.passes.reading import SceneReader

_MAX_WINDOWS_PER_SIDE = 8
_WINDOW_EDGE = 96


class PixelSample(NamedTuple):
    """Observed pixels from all over a scene, with the corrections that were fitted by then.

    Attributes:
        values: (band, pixel) float32, with all of the scene's bands.
        flags: (pixel) uint8 bits QA_CLOUD and FAULTY.
        cos_incidence: (pixel) the illumination; 1 unless the sample is for the step `terrain`.
        heights_m: (pixel) NaN where there are none.
        is_forest: (pixel) bool; all true without `terrain.forest`.
    """

    values: np.ndarray
    flags: np.ndarray
    cos_incidence: np.ndarray
    heights_m: np.ndarray
    is_forest: np.ndarray


def draw_sample(
    runner: Runner, reader: SceneReader, forest: AreaMask | None, for_terrain: bool
) -> PixelSample:
    """Gather the pixels of a lattice of small windows.

    Args:
        runner: Runs the reading.
        reader: The scene.
        forest: The mask of `terrain.forest`, if any.
        for_terrain: Work out the illumination, and leave out the pixels in true shadow.
    """
    row_spans, col_spans = (_window_spans(length) for length in reader.scene.grid.shape)
    windows = [Window.from_slices(rows, cols) for rows in row_spans for cols in col_spans]
    sample_by_window = dict(runner.run(None, _SampleWindow(reader, forest, for_terrain), windows))
    arrays_by_field = zip(*(sample_by_window[window] for window in windows), strict=True)
    return PixelSample._make(np.concatenate(arrays, axis=-1) for arrays in arrays_by_field)


@dataclass
class _SampleWindow(Step[Window, PixelSample]):
    """Takes the usable pixels of one window."""

    reader: SceneReader
    forest: AreaMask | None
    for_terrain: bool

    def __call__(self, window: Window) -> PixelSample:
        scene = self.reader.scene
        values, flags = self.reader.read_corrected(window)
        usable = ~np.isnan(values[scene.is_output_band]).any(axis=0)
        cos_incidence = np.ones(flags.shape)
        if self.for_terrain:
            cos_incidence = self.reader.illumination(window)
            usable &= ~self.reader.true_shadow(window)
        heights_m = np.broadcast_to(self.reader.read_heights(window), flags.shape)
        is_forest = np.ones(flags.shape, bool)
        if self.forest:
            is_forest = self.forest.read(scene.grid, scene.grid.subgrid(window))
        return PixelSample(
            values=values[:, usable],
            flags=flags[usable],
            cos_incidence=cos_incidence[usable],
            heights_m=heights_m[usable],
            is_forest=is_forest[usable],
        )


def _window_spans(length: int) -> list[tuple[int, int]]:
    """Cut an axis into even sections, and return the start and stop of a window amid each."""
    count = min(_MAX_WINDOWS_PER_SIDE, math.ceil(length / _WINDOW_EDGE))
    spans = []
    for section_start, section_stop in pairwise(np.linspace(0, length, count + 1).astype(int)):
        section_length = int(section_stop - section_start)
        edge = min(section_length, _WINDOW_EDGE)
        start = int(section_start) + (section_length - edge) // 2
        spans.append((start, start + edge))
    return spans
