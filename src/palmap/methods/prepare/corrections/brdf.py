"""The c-factor of Roy and others (2016): reflectance as if seen from above, under a set sun.

It stands in for the model of LAPAN (2014, section 6.4), whose coefficients are not published.
"""

from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.methods.prepare.corrections.view_geometry import Angles, scene_angles
from palmap.methods.prepare.inputs.raw_scene import SURFACE, RawScene


class KernelWeights(NamedTuple):
    """A band's parameters in the BRDF model.

    Attributes:
        isotropic: The constant term.
        geometric: The weight of the Li-Sparse-Reciprocal kernel.
        volumetric: The weight of the Ross-Thick kernel.
    """

    isotropic: float
    geometric: float
    volumetric: float


KERNEL_WEIGHTS = {
    "blue": KernelWeights(0.0774, 0.0079, 0.0372),
    "green": KernelWeights(0.1306, 0.0178, 0.0580),
    "red": KernelWeights(0.1690, 0.0227, 0.0574),
    "rededge1": KernelWeights(0.2085, 0.0256, 0.0845),
    "rededge2": KernelWeights(0.2316, 0.0273, 0.1003),
    "rededge3": KernelWeights(0.2599, 0.0294, 0.1197),
    "nir": KernelWeights(0.3093, 0.0330, 0.1535),
    "nir_narrow": KernelWeights(0.3093, 0.0330, 0.1535),
    "swir1": KernelWeights(0.3430, 0.0453, 0.1154),
    "swir2": KernelWeights(0.2658, 0.0387, 0.0639),
}
# The sun's zenith that Landsat meets on average, by latitude. Both are in degrees.
_MEAN_SUN_ZENITH = np.polynomial.Polynomial(
    [31.0076, -0.1272, 0.01187, 2.4e-5, -9.48e-7, -1.95e-9, 6.15e-11]
)
_MAX_LATITUDE_DEG = 70
_MAX_SUN_ZENITH_DEG = 70
_COARSE_EDGE = 96  # pixels along the grid on which the factors are worked out


class BrdfFactors(NamedTuple):
    """The factors that normalise a scene. They vary slowly, so they are held on a coarse grid.

    Attributes:
        by_band: Each band's (y, x) float32 factors, on a coarse grid that spans the scene.
        scene_shape: The scene's rows and columns.
        sun_zenith: Of the sun that the scene is normalised to, in degrees.
        angle_source: Where the angles came from, in words.
    """

    by_band: dict[str, np.ndarray]
    scene_shape: tuple[int, int]
    sun_zenith: float
    angle_source: str

    def interpolate(self, band: str, window: Window) -> np.ndarray:
        """Return a band's (y, x) factors in a window of the scene, interpolated linearly."""
        factors = self.by_band[band]
        for axis in (1, 0):
            node_count = factors.shape[axis]
            pixels = np.arange(*window.toranges()[axis])
            positions = (pixels + 0.5) * node_count / self.scene_shape[axis] - 0.5
            fractions, floors = np.modf(positions.clip(0, node_count - 1).astype(np.float32))
            nodes = floors.astype(int)
            slopes = np.diff(factors, axis=axis, append=factors.take([-1], axis)).take(nodes, axis)
            factors = factors.take(nodes, axis)
            factors += slopes * np.expand_dims(fractions, 1 - axis)
        return factors


def scene_factors(scene: RawScene, sun_zenith: float | None) -> BrdfFactors:
    """Return the factors that normalise a scene to a sun's zenith, in degrees.

    Without one, the sun is put where Landsat meets it on average at the scene's latitude.
    """
    assert scene.sun
    coarse_grid = scene.grid.downsampled(_COARSE_EDGE)
    angles, angle_source = scene_angles(scene, coarse_grid)
    if sun_zenith is None:
        sun_zenith = _mean_sun_zenith(coarse_grid)
    if scene.level == SURFACE:
        to_local_sun = 1
    else:
        # Top-of-atmosphere values were divided by the sun's height at the scene's centre.
        centre_height = np.sin(np.radians(scene.sun.elevation))
        to_local_sun = centre_height / np.cos(np.radians(angles.sun_zenith))
    by_band = {
        band: (to_local_sun * c_factor(KERNEL_WEIGHTS[band], angles, sun_zenith)).astype(np.float32)
        for band in scene.output_bands
        if band in KERNEL_WEIGHTS
    }
    return BrdfFactors(by_band, scene.grid.shape, sun_zenith, angle_source)


def c_factor(weights: KernelWeights, angles: Angles, target_zenith: float) -> np.ndarray:
    """Return the modelled reflectance at nadir under the target sun, over that at the angles.

    Args:
        weights: The band's parameters.
        angles: The geometry under which each pixel was observed.
        target_zenith: Of the sun to normalise to, in degrees.
    """
    sun_zenith, sun_azimuth, view_zenith, view_azimuth = np.radians(np.broadcast_arrays(*angles))
    observed = _model_reflectance(weights, sun_zenith, view_zenith, view_azimuth - sun_azimuth)
    zero = np.radians(0.0)
    at_nadir = _model_reflectance(weights, np.radians(target_zenith), zero, zero)
    return np.asarray(at_nadir / observed)


def kernels(
    sun_zenith: np.ndarray, view_zenith: np.ndarray, relative_azimuth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the kernels Li-Sparse-Reciprocal (b/r = 1, h/b = 2) and Ross-Thick.

    Args:
        sun_zenith: In radians, of any shape.
        view_zenith: In radians, of the same shape.
        relative_azimuth: The view's azimuth less the sun's, in radians.
    """
    cos_sun = np.cos(sun_zenith)
    cos_view = np.cos(view_zenith)
    cos_azimuth = np.cos(relative_azimuth)
    cos_phase = cos_sun * cos_view + np.sin(sun_zenith) * np.sin(view_zenith) * cos_azimuth
    phase = np.arccos(np.clip(cos_phase, -1, 1))

    scattering = (np.pi / 2 - phase) * np.cos(phase) + np.sin(phase)
    volumetric = scattering / (cos_sun + cos_view) - np.pi / 4

    secant_sum = 1 / cos_sun + 1 / cos_view
    tan_sun = np.tan(sun_zenith)
    tan_view = np.tan(view_zenith)
    tan_product = tan_sun * tan_view
    distance_squared = np.abs(tan_sun**2 + tan_view**2 - 2 * tan_product * cos_azimuth)
    separation = np.sqrt(distance_squared + (tan_product * np.sin(relative_azimuth)) ** 2)
    t = np.arccos(np.minimum(2 * separation / secant_sum, 1))
    shadow_overlap = (t - np.sin(t) * np.cos(t)) * secant_sum / np.pi
    sunlit_crown = (1 + np.cos(phase)) / (2 * cos_sun * cos_view)
    geometric = shadow_overlap - secant_sum + sunlit_crown
    return geometric, volumetric


def _model_reflectance(
    weights: KernelWeights,
    sun_zenith: np.ndarray,
    view_zenith: np.ndarray,
    relative_azimuth: np.ndarray,
) -> np.ndarray:
    geometric, volumetric = kernels(sun_zenith, view_zenith, relative_azimuth)
    return weights.isotropic + weights.geometric * geometric + weights.volumetric * volumetric


def _mean_sun_zenith(grid: Grid) -> float:
    _, latitudes = grid.centres(np.array([grid.height // 2]), np.array([grid.width // 2]))
    latitude = np.clip(latitudes[0], -_MAX_LATITUDE_DEG, _MAX_LATITUDE_DEG)
    return float(min(_MEAN_SUN_ZENITH(latitude), _MAX_SUN_ZENITH_DEG))
