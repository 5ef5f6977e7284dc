"""Checks what is assumed of a scene's numbers against the numbers, when it is first read."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
from rasterio.windows import Window

from palmap.data.bands import MAX_PHYSICAL_VALUE
from palmap.data.encoding import Encoding
from palmap.data.imagery.scene import Band, Layer, Offset, Scene
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import fraction_inside
from palmap.data.rasters.storage import RasterHeader, read_stored, read_thumbnail
from palmap.data.sensors.sensor import OffsetRule

log = logging.getLogger(__name__)

_THUMBNAIL_SIDE_PIXELS = 128
_LARGE_SCENE_SIDE_PIXELS = 2048
_MIDDLE_SHARE = 0.2  # of a large scene's side
_MAX_SIMILAR_SCENES = 4  # that are asked, when a scene cannot tell its offset by itself
_MAX_SCALED_MAGNITUDE = 10  # in a file that is scaled already, anything larger is fill


class ScalingCheck:
    """Finds the files of floats that are scaled already, and the true offset of a scene.

    Args:
        scenes: All the scenes of the input.
        headers: Those of their files.
    """

    def __init__(
        self, scenes: Sequence[Scene], headers: Mapping[ProductFile, RasterHeader]
    ) -> None:
        self._scenes = scenes
        self._headers = headers
        self._is_scaled: dict[tuple[ProductFile, str], bool] = {}
        self._detected_offsets: dict[Scene, float | None] = {}
        self._chosen_offsets: dict[Scene, float] = {}
        self._logged_warnings: set[str] = set()

    def encoding(self, scene: Scene, name: str, band: Band) -> Encoding:
        """Return the encoding to read a band with, after both checks.

        Args:
            scene: The band's scene.
            name: The band's role or alias.
            band: The band, with the encoding that its reader gave it.
        """
        encoding = self._checked_scale(name, band)
        if scene.offset is None or not scene.is_reflectance(name):
            return encoding
        offset = self.offset(scene)
        if offset == scene.offset.expected:
            offset = band.encoding.offset  # the metadata may state one for each band
        return encoding._replace(offset=offset)

    def offset(self, scene: Scene) -> float:
        """Return the offset of a scene that asks for the check. Warn if it is not as declared."""
        if scene not in self._chosen_offsets:
            self._chosen_offsets[scene] = self._choose_offset(scene)
        return self._chosen_offsets[scene]

    def known_offset(self, scene: Scene) -> float | None:
        """Return the offset of a scene that has one and has been read."""
        return self._chosen_offsets.get(scene)

    def _choose_offset(self, scene: Scene) -> float:
        claim, rule = _claim_and_rule(scene)
        detected = self._detect_offset(scene)
        # Haze that no mask takes out can pass for an offset, so it needs the others' support.
        may_be_haze = detected == rule.offset and claim.expected != rule.offset and not scene.masks
        if not claim.is_binding and (detected is None or may_be_haze):
            opinions = map(self._detect_offset, self._similar_scenes(scene, rule))
            detected = next((opinion for opinion in opinions if opinion is not None), detected)
        chosen = claim.expected if claim.is_binding or detected is None else detected

        warning = _offset_warning(scene, detected, chosen)
        if warning and warning not in self._logged_warnings:
            self._logged_warnings.add(warning)
            log.warning("%s, and any scene like it: %s", scene.name, warning)
        return chosen

    def _similar_scenes(self, scene: Scene, rule: OffsetRule) -> list[Scene]:
        """Return the nearest scenes in time of which the same is said."""
        predates_offset = scene.date < rule.since
        similar = [
            candidate
            for candidate in self._scenes
            if candidate is not scene
            and candidate.offset == scene.offset
            and candidate.sensor.family == scene.sensor.family
            and (candidate.date < rule.since) == predates_offset
        ]
        similar.sort(key=lambda candidate: abs(candidate.date - scene.date))
        return similar[:_MAX_SIMILAR_SCENES]

    def _detect_offset(self, scene: Scene) -> float | None:
        """Return the offset that a scene's own pixels show, or None if they cannot tell."""
        if scene not in self._detected_offsets:
            claim, rule = _claim_and_rule(scene)
            # The middle of a large scene is quick to read, and most often enough.
            is_large = min(self._headers[scene.files[0]].grid.shape) > _LARGE_SCENE_SIDE_PIXELS
            detected = rule.detect(*self._clear_pixels(scene, _MIDDLE_SHARE)) if is_large else None
            if detected is None and not (is_large and claim.is_binding):
                detected = rule.detect(*self._clear_pixels(scene, 1))
            self._detected_offsets[scene] = detected
        return self._detected_offsets[scene]

    def _clear_pixels(self, scene: Scene, side_share: float) -> tuple[np.ndarray | None, ...]:
        """Return blue, red and near infrared without any offset, at the clear pixels of a scene."""
        roles = "blue", "red", "nir" if "nir" in scene.bands else "nir_narrow"
        bands = {role: scene.bands[role] for role in roles if role in scene.bands}
        if not bands:
            return None, None, None
        grid = self._headers[next(iter(bands.values())).layer.file].grid
        shape = min(grid.height, _THUMBNAIL_SIDE_PIXELS), min(grid.width, _THUMBNAIL_SIDE_PIXELS)

        is_clear = np.ones(shape, dtype=bool)
        for mask in scene.masks:
            if fraction_inside(self._headers[mask.layer.file].grid, grid) > 0.9:
                codes = read_thumbnail(mask.layer.file, mask.layer.number, shape, side_share)
                is_clear &= mask.flags.is_clear(codes.data)
        images = {}
        for role, band in bands.items():
            stored = read_thumbnail(band.layer.file, band.layer.number, shape, side_share)
            images[role] = self._checked_scale(role, band)._replace(offset=0).decode(stored.data)
            is_fill = np.ma.getmaskarray(stored) | np.isnan(images[role])
            if shape != grid.shape:
                is_fill = _dilate(is_fill)  # an overview blends the fill into the pixels beside it
            is_clear &= ~is_fill
        return tuple(images[role][is_clear] if role in images else None for role in roles)

    def _checked_scale(self, name: str, band: Band) -> Encoding:
        """Return a band's encoding, without the sensor's scale if its file has that applied."""
        file = band.layer.file
        if not (band.encoding.assumed and self._headers[file].dtype.startswith("float")):
            return band.encoding
        if (file, name) not in self._is_scaled:
            namesakes = filter(None, (scene.band(name) for scene in self._scenes))
            layers = [namesake.layer for namesake in namesakes if namesake.layer.file == file]
            self._is_scaled[file, name] = self._holds_reflectance(layers, band.encoding)
        if not self._is_scaled[file, name]:
            return band.encoding
        low, high = band.encoding.valid_range
        return Encoding(
            fill_values=band.encoding.fill_values,
            valid_range=(max(low, -_MAX_SCALED_MAGNITUDE), min(high, _MAX_SCALED_MAGNITUDE)),
        )

    def _holds_reflectance(self, layers: Sequence[Layer], encoding: Encoding) -> bool:
        """Tell by the first observations found whether one band of a file is scaled already."""
        file = layers[0].file
        numbers = [layer.number for layer in layers]
        header = self._headers[file]
        height, width = header.grid.shape
        middle = Window(width // 2, height // 2, min(64, width - width // 2), 1)
        for window in (middle, *header.grid.blocks(512)):
            stored = np.ma.stack(read_stored(file, header, numbers, window)).compressed()
            stored = stored[~np.isnan(encoding.decode(stored)) & (stored != 0)]
            if len(stored):
                return bool(np.abs(stored).max() <= MAX_PHYSICAL_VALUE and (stored % 1).any())
        return False


def _claim_and_rule(scene: Scene) -> tuple[Offset, OffsetRule]:
    assert scene.offset is not None and scene.sensor.offset_rule is not None
    return scene.offset, scene.sensor.offset_rule


def _offset_warning(scene: Scene, detected: float | None, chosen: float) -> str | None:
    """Return what to tell the user of an offset that is doubtful or not as declared."""
    claim, rule = _claim_and_rule(scene)
    declared = claim.declared
    declaration = "none is declared" if declared is None else f"{declared:g} is declared"
    remedy = f"To choose, set data.offset=0 or data.offset={rule.offset:g}"
    if detected is not None and detected != (declared or 0):
        sign = rule.sign_of_presence if detected else rule.sign_of_absence
        return f"{sign}, but {declaration}. Using the offset {chosen:g}. {remedy}"
    if detected is None and declared is None and not scene.date < rule.since:
        return f"the pixels cannot tell the offset, and {declaration}. Using {chosen:g}. {remedy}"
    if chosen != (declared or 0):
        return f"the offset is marked as removed, though {declaration}. Using {chosen:g}. {remedy}"
    return None


def _dilate(mask: np.ndarray) -> np.ndarray:
    """Widen a mask by two pixels."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(mask, 2), (5, 5))
    return np.asarray(windows.any(axis=(2, 3)))
