import numpy as np
import pytest
from scipy import ndimage

from palmap.methods.prepare.corrections.control_points import SPLINE_MARGIN, match_chip
from palmap.methods.prepare.settings import RegisterSettings


@pytest.mark.parametrize("stripes", [False, True])
def test_a_chip_is_found_whatever_its_gain_and_its_stripes(stripes):
    settings = RegisterSettings()
    margin = settings.search + SPLINE_MARGIN
    rng = np.random.default_rng(0)
    reference = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 2)
    spectrum = ndimage.fourier_shift(np.fft.fft2(reference), (-3.3, 1.75))
    scene = (3 * np.fft.ifft2(spectrum).real + 7)[margin:-margin, margin:-margin]
    if stripes:
        scene[np.arange(len(scene)) % 16 < 5] = np.nan

    match = match_chip(scene, reference, settings)
    assert (match.down, match.across, match.correlation) == pytest.approx((3.3, -1.75, 1), abs=0.01)
    assert match_chip(rng.normal(size=scene.shape), reference, settings).correlation < 0.5
    assert match_chip(scene, np.ones_like(reference), settings) is None
