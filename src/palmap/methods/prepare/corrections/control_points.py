"""Chooses features in a reference image, and finds them in a scene to a fraction of a pixel."""

from typing import NamedTuple

import numpy as np
from rasterio.windows import Window
from scipy import fft, ndimage

from palmap.methods.prepare.settings import RegisterSettings

RIM = 3  # pixels around a searched area, for its interpolation
_MOST_CELLS, _WIDEST_CELL = 16, 128  # along a side of a scene; pixels
_LEAST_VALID = 0.5  # of a chip: SLC-off stripes take the rest


class Match(NamedTuple):
    """A chip's middle in the scene, and the rows and columns from there to the reference's."""

    row: float
    col: float
    down: float
    across: float
    correlation: float


def cells(overlap: Window, settings: RegisterSettings) -> list[list[Window]]:
    """Return rows of windows, spread evenly, each of which may hold one chip."""
    spans = []
    for first, last in overlap.toranges():
        count = min(_MOST_CELLS, (last - first) // settings.chip)
        pitch = (last - first) // max(count, 1)
        size = min(pitch, max(_WIDEST_CELL, settings.chip))
        spans.append([(first + n * pitch + (pitch - size) // 2, size) for n in range(count)])
    rows = [[Window(left, top, w, h) for left, w in spans[1]] for top, h in spans[0]]
    return [row for row in rows if row]


def match(scene: np.ndarray, reference: np.ndarray, settings: RegisterSettings) -> Match | None:
    """Match the best feature of a cell, or return None if it has none.

    Args:
        reference: Wider than the `scene` by `search` and RIM on each side. NaN is missing in both.
    """
    size, reach = settings.chip, settings.search + RIM
    inner = reference[reach:-reach, reach:-reach]
    valid = _sums(~np.isnan(scene + inner), size) >= _LEAST_VALID * size**2
    strength = np.where(valid, _cornerness(np.where(np.isnan(scene), np.nan, inner), size), 0)
    top, left = np.unravel_index(strength.argmax(), strength.shape)
    if not strength[top, left] > 0:
        return None
    chip = scene[top : top + size, left : left + size].astype(float)
    area = reference[top : top + size + 2 * reach, left : left + size + 2 * reach].astype(float)
    scores = _correlations(chip, area[RIM:-RIM, RIM:-RIM])
    peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
    place, correlation = _refined(chip, area, peak + RIM)
    if peak.min() == 0 or peak.max() == len(scores) - 1:  # the true peak may lie beyond
        correlation = 0
    down, across = place - reach
    return Match(top + (size - 1) / 2, left + (size - 1) / 2, down, across, correlation)


def _sums(image: np.ndarray, size: int) -> np.ndarray:
    """Sum over every square that lies within an image."""
    total = np.pad(image.cumsum(0, dtype=float).cumsum(1), ((1, 0), (1, 0)))
    return total[size:, size:] - total[:-size, size:] - total[size:, :-size] + total[:-size, :-size]


def _cornerness(image: np.ndarray, size: int) -> np.ndarray:
    """Return each chip's contrast in its weakest direction (Shi and Tomasi)."""
    y, x = np.nan_to_num(np.gradient(image.astype(float)))
    yy, xx, xy = (_sums(product, size) for product in (y * y, x * x, x * y))
    return np.asarray(yy + xx - np.hypot(yy - xx, 2 * xy) - 1e-9 * (yy + xx).max())


def _correlations(chip: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Return Pearson's r at every place of a chip in an area, over the pixels that both have."""
    places = len(area) - len(chip) + 1
    spectra = []
    for image in (chip, area):
        known = ~np.isnan(image)
        centred = np.where(known, image - image[known].mean(), 0)
        spectra.append(fft.rfft2([known, centred, centred**2], area.shape))
    own, other = spectra[0].conj(), spectra[1]
    pairs = own[[0, 1, 0, 2, 0, 1]] * other[[0, 0, 1, 0, 2, 1]]
    n, x, y, xx, yy, xy = fft.irfft2(pairs, area.shape)[:, :places, :places]
    spread = (n * xx - x * x) * (n * yy - y * y)
    usable = (n > _LEAST_VALID * chip.size - 0.5) & (spread > 1e-9 * spread.max())
    return np.where(usable, (n * xy - x * y) / np.sqrt(np.where(usable, spread, 1)), -1)


def _refined(chip: np.ndarray, area: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit the chip's place, gain and offset by Gauss and Newton, on a spline through the area."""
    gaps = ndimage.binary_dilation(np.isnan(area), iterations=2)
    spline = ndimage.spline_filter(np.where(np.isnan(area), np.nanmean(area), area), mode="mirror")
    known = ~np.isnan(chip) & ~gaps[start[0] :, start[1] :][: len(chip), : len(chip)]
    pixels, values, place = np.array(np.nonzero(known)), chip[known], start.astype(float)
    if len(values) < chip.size / 4:
        return place, 0.0
    nudges = np.array([[0, 0], [0.01, 0], [0, 0.01]])
    for _ in range(8):
        points = pixels[:, None] + (place + nudges).T[..., None]
        there, *moved = ndimage.map_coordinates(spline, points, prefilter=False, mode="mirror")
        terms = np.column_stack([there, *((m - there) / 0.01 for m in moved), np.ones_like(there)])
        gain, *step, _ = np.linalg.lstsq(terms, values)[0]
        if not (gain > 0 and values.std() > 0) or np.abs(place - start).max() > 1.5:
            return start.astype(float), 0.0
        place += (move := np.clip(np.array(step) / gain, -0.5, 0.5))
        if np.abs(move).max() < 0.005:
            break
    return place, float(np.corrcoef(there, values)[0, 1])
