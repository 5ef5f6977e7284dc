"""Runs a spatial model on a window of imagery, so that no border of a block or a tile shows."""

import torch
from rasterio.windows import Window
from torch import Tensor
from torch.nn.functional import max_pool2d

from palmap.core.blocks import overlap, pad_window, slices_within
from palmap.core.stopping import raise_if_stopped
from palmap.kernels.inputs import preprocess
from palmap.models.palm import Palm
from palmap.models.series import Series

_CHUNK_PIXELS = 2**13  # whose series are prepared at a time
# Convolutions round differently for each shape, so they run on squares of one size, which lie
# where they do whatever the window.
_SQUARE_EDGE = 32


class FeatureMap:
    """The temporal encoder's features in and around a window, for one mapping year.

    Args:
        model: One that has a spatial decoder.
        window: The pixels to classify, on their tile's grid.
        wanted: (y, x) bool, if only some of those are needed.

    Attributes:
        window_with_halo: The pixels on which their classes depend. It may reach off the grid.
    """

    def __init__(self, model: Palm, window: Window, wanted: Tensor | None = None) -> None:
        assert model.spatial is not None
        self._model = model
        self._decoder = model.spatial
        self._window = window
        self.window_with_halo = pad_window(window, self._decoder.halo)
        if wanted is None:
            wanted = torch.ones(window.height, window.width, dtype=torch.bool)
        self._wanted = wanted
        self._is_needed = within_halo(wanted, self._decoder.halo).to(model.device)
        self._is_observed = torch.zeros_like(self._is_needed)
        shape = *self._is_needed.shape, model.temporal_network().feature_count
        self._features = torch.zeros(shape, device=model.device)

    @torch.no_grad()
    def add(self, window: Window, stored: Tensor, days: Tensor, coding: Tensor | None) -> None:
        """Encode some observations, where no earlier ones have been.

        Args:
            window: Where they lie, within `window_with_halo`.
            stored: (day, band, y, x) physical values, or numbers with a `coding`.
            days, coding: As for `Palm.forward`.
        """
        model = self._model
        part = slices_within(self.window_with_halo, window)
        is_lacking = (self._is_needed[part] & ~self._is_observed[part]).flatten()
        stored = stored.flatten(2).to(model.device)
        preprocessing = model.features.preprocessing(days, coding)
        for start in range(0, len(is_lacking), _CHUNK_PIXELS):
            raise_if_stopped()
            chunk = slice(start, start + _CHUNK_PIXELS)
            series = Series(*preprocess(stored, preprocessing, chunk))
            rows = torch.nonzero(is_lacking[chunk] & series.is_observed)[:, 0]
            position = (start + rows) // window.width, (start + rows) % window.width
            self._features[part][position] = model.temporal_network().encode(series, rows)
            self._is_observed[part][position] = True

    @torch.no_grad()
    def probabilities(self) -> Tensor:
        """Return the window's (class, y, x) calibrated probabilities, at least where wanted."""
        window = self._window
        class_count = len(self._model.legend.classes)
        probabilities = self._features.new_zeros(window.height, window.width, class_count)
        rows, cols = (
            range(start - start % _SQUARE_EDGE, stop, _SQUARE_EDGE)
            for start, stop in window.toranges()
        )
        for square in (
            Window(col, row, _SQUARE_EDGE, _SQUARE_EDGE) for row in rows for col in cols
        ):
            shared = overlap(square, window)
            assert shared is not None
            part = slices_within(window, shared)
            if self._wanted[part].any():
                probabilities[part] = self._decode(square)[slices_within(square, shared)]
        return probabilities.permute(2, 0, 1)

    def _decode(self, square: Window) -> Tensor:
        """Return a square's (y, x, class) probabilities. They are right within the window."""
        padded = pad_window(square, self._decoder.halo)
        shared = overlap(padded, self.window_with_halo)
        assert shared is not None
        inputs = []
        for source in (self._features, self._is_observed):
            patch = source.new_zeros(padded.height, padded.width, *source.shape[2:])
            patch[slices_within(padded, shared)] = source[
                slices_within(self.window_with_halo, shared)
            ]
            inputs.append(patch[None])
        return (self._decoder(*inputs)[0] / self._decoder.temperature).softmax(dim=2)


def within_halo(pixels: Tensor, halo: int) -> Tensor:
    """Mark what lies within a halo of some (y, x) pixels, on a grid that is larger by that halo."""
    padded = torch.nn.functional.pad(pixels.float(), [2 * halo] * 4)[None]
    edge = 2 * halo + 1
    return max_pool2d(max_pool2d(padded, (edge, 1), stride=1), (1, edge), stride=1)[0] > 0
