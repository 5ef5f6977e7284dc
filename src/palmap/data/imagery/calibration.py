"""Checks what is assumed of a scene's numbers against the numbers, when it is first read."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
from rasterio.windows import Window

from palmap.data.bands import MAX_PHYSICAL_VALUE
from palmap.data.encoding import Encoding
from palmap.data.imagery.scene import Band, Layer, Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import share_inside
from palmap.data.rasters.storage import RasterHeader, read_stored, read_thumbnail
from palmap.data.sensors.sensor import SENTINEL2_OFFSET, SENTINEL2_OFFSET_SINCE

log = logging.getLogger(__name__)

_THUMBNAIL, _LARGE = 128, 2048  # pixels along a side
_FEWEST_PIXELS = 16
_RELATIVES = 4  # other scenes that are asked, when one cannot tell by itself


class ScalingCheck:
    """Finds the files of floats that are scaled already, and the true offset of Sentinel-2."""

    def __init__(
        self, scenes: Sequence[Scene], headers: Mapping[ProductFile, RasterHeader]
    ) -> None:
        self._scenes, self._headers = scenes, headers
        self._physical: dict[tuple[ProductFile, str], bool] = {}
        self._shown: dict[Scene, float | None] = {}
        self._offsets: dict[Scene, float] = {}
        self._warned: set[str] = set()

    def encoding(self, scene: Scene, name: str, band: Band) -> Encoding:
        encoding = self._in_stored_units(name, band)
        if scene.offset is None or not scene.is_reflectance(name):
            return encoding
        offset = self.offset(scene)
        agreed = offset == scene.offset.expected
        return encoding._replace(offset=band.encoding.offset if agreed else offset)

    def offset(self, scene: Scene) -> float:
        """Return the offset to add to a Sentinel-2 scene, and say so if it is not as declared."""
        if scene not in self._offsets:
            self._offsets[scene] = self._decide(scene)
        return self._offsets[scene]

    def known_offset(self, scene: Scene) -> float | None:
        """Return the offset of a scene that has one and has been read."""
        return self._offsets.get(scene)

    def _decide(self, scene: Scene) -> float:
        assert scene.offset is not None
        declared, expected, firm = scene.offset
        shown = self._offset_shown(scene)
        # Haze that no mask takes out can pass for an offset, so it needs the others' support.
        doubted = shown == SENTINEL2_OFFSET != expected and not scene.masks
        if not firm and (shown is None or doubted):
            others = (self._offset_shown(other) for other in self._relatives(scene))
            shown = next((other for other in others if other is not None), shown)
        used = expected if firm or shown is None else shown
        stated = "none is declared" if declared is None else f"{declared:g} is declared"
        remedy = "To choose, set data.offset=0 or data.offset=-0.1"
        if shown is not None and shown != (declared or 0):
            seen = (
                "even the darkest pixels are above 0.09, so the +1000 offset is still in them"
                if shown
                else "the darkest pixels hold no +1000 offset, and would turn negative"
            )
            message = f"{seen}, but {stated}. Using the offset {used:g}. {remedy}"
        elif shown is None and declared is None and not scene.date < SENTINEL2_OFFSET_SINCE:
            message = f"the pixels cannot tell the offset, and {stated}. Using {used:g}. {remedy}"
        elif used != (declared or 0):
            message = f"the offset is marked as removed, though {stated}. Using {used:g}. {remedy}"
        else:
            return used
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s, and any scene like it: %s", scene.name, message)
        return used

    def _relatives(self, scene: Scene) -> list[Scene]:
        """Return the nearest scenes in time of which the same is said."""
        since = SENTINEL2_OFFSET_SINCE
        alike = [
            other
            for other in self._scenes
            if other is not scene
            and (other.offset, other.date < since) == (scene.offset, scene.date < since)
        ]
        return sorted(alike, key=lambda other: abs(other.date - scene.date))[:_RELATIVES]

    def _offset_shown(self, scene: Scene) -> float | None:
        if scene not in self._shown:
            # The middle of a large scene is quick to read, and most often enough.
            large = min(self._headers[scene.files[0]].grid.shape) > _LARGE
            shown = detect_offset(*self._clear_values(scene, 0.2)) if large else None
            if shown is None and not (large and scene.offset and scene.offset.firm):
                shown = detect_offset(*self._clear_values(scene, 1))
            self._shown[scene] = shown
        return self._shown[scene]

    def _clear_values(self, scene: Scene, share: float) -> tuple[np.ndarray | None, ...]:
        """Return blue, red and near infrared without any offset, at the clear pixels of a scene."""
        nir = "nir" if "nir" in scene.bands else "nir_narrow"
        bands = {name: scene.bands[name] for name in ("blue", "red", nir) if name in scene.bands}
        if not bands:
            return None, None, None
        grid = self._headers[next(iter(bands.values())).layer.file].grid
        shape = min(grid.height, _THUMBNAIL), min(grid.width, _THUMBNAIL)
        clear, images = np.ones(shape, dtype=bool), {}
        for mask in scene.masks:
            if share_inside(self._headers[mask.layer.file].grid, grid) > 0.9:
                clear &= mask.flags.clear(read_thumbnail(*mask.layer, shape, share).data)
        for name, band in bands.items():
            stored = read_thumbnail(*band.layer, shape, share)
            images[name] = self._in_stored_units(name, band)._replace(offset=0).decode(stored.data)
            filled = np.ma.getmaskarray(stored) | np.isnan(images[name])
            clear &= ~(filled if shape == grid.shape else _grown(filled))
        return tuple(images[n][clear] if n in images else None for n in ("blue", "red", nir))

    def _in_stored_units(self, name: str, band: Band) -> Encoding:
        layer, encoding = band
        if not (encoding.assumed and self._headers[layer.file].dtype.startswith("float")):
            return encoding
        if (layer.file, name) not in self._physical:
            own = (scene.band(name) for scene in self._scenes)
            layers = [b.layer for b in own if b and b.layer.file == layer.file]
            self._physical[layer.file, name] = self._is_physical(layers, encoding)
        if not self._physical[layer.file, name]:
            return encoding
        least, most = encoding.valid_range
        return Encoding(
            fill_values=encoding.fill_values, valid_range=(max(least, -10), min(most, 10))
        )

    def _is_physical(self, layers: Sequence[Layer], encoding: Encoding) -> bool:
        """Tell by the first observations found whether one band of a file holds reflectances."""
        file, numbers = layers[0].file, [layer.number for layer in layers]
        header = self._headers[file]
        height, width = header.grid.shape
        middle = Window(width // 2, height // 2, min(64, width - width // 2), 1)
        for window in (middle, *header.grid.blocks(512)):
            stored = np.ma.stack(read_stored(file, header, numbers, window)).compressed()
            stored = stored[~np.isnan(encoding.decode(stored)) & (stored != 0)]
            if len(stored):
                return bool(np.abs(stored).max() <= MAX_PHYSICAL_VALUE and (stored % 1).any())
        return False


def detect_offset(
    blue: np.ndarray | None = None, red: np.ndarray | None = None, nir: np.ndarray | None = None
) -> float | None:
    """Return the offset that clear pixels call for, or None if they cannot tell.

    The values have had no offset added. Land cannot be darker than nothing, so if a twentieth of
    it is under 0.085, they hold none. They do hold it if nothing is under 0.09, although water or
    green vegetation is in sight. Bare bright land shows neither.
    """
    visible = [band for band in (blue, red) if band is not None]
    if not visible or len(visible[0]) < _FEWEST_PIXELS:
        return None
    darkest = np.minimum.reduce(visible)
    land = darkest if nir is None else darkest[nir > 0.2]  # over water, corrections overshoot
    if np.median(darkest) < 0.05 or (
        len(land) >= _FEWEST_PIXELS and np.quantile(land, 0.05) < 0.085
    ):
        return 0.0
    if nir is None or red is None or np.quantile(np.minimum(darkest, nir), 0.005) < 0.09:
        return None
    # Leaves are about as dark in red as in blue, and soil is not.
    leafy = red < 0.14 if blue is None else (red < 0.16) & (red - blue < 0.02)
    dark = ((nir - red > 0.2) & leafy) | ((nir < 0.13) & (red < 0.16))
    return SENTINEL2_OFFSET if dark.sum() >= max(_FEWEST_PIXELS, len(dark) / 100) else None


def _grown(mask: np.ndarray) -> np.ndarray:
    """Widen a mask by two pixels: an overview blends the fill into the pixels beside it."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(mask, 2), (5, 5))
    return np.asarray(windows.any(axis=(2, 3)))
