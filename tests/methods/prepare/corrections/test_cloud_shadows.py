import numpy as np
import pytest

from palmap.methods.prepare.corrections.cloud_shadows import pair_clouds_with_shadows
from palmap.methods.prepare.flags import CERTAIN_CLOUD, DARK, OBSERVED, POSSIBLE_CLOUD
from palmap.methods.prepare.inputs.raw_scene import SunPosition

PIXEL_STEPS_M = -30.0, 30.0
HEIGHT_RANGE_M = 200, 8000


def test_cloud_and_shadow_count_only_as_pairs():
    flags = np.full((200, 200), OBSERVED, np.uint8)
    # The sun stands in the east at 45 degrees, so a cloud at 900 m casts its shadow 30 pixels west.
    flags[20:30, 120:130] |= CERTAIN_CLOUD
    flags[60:68, 120:128] |= POSSIBLE_CLOUD
    flags[100:108, 120:128] |= POSSIBLE_CLOUD
    for dark in (np.s_[20:30, 90:100], np.s_[60:68, 88:96], np.s_[150:160, 90:100]):
        flags[dark] |= DARK

    pairs = pair_clouds_with_shadows(flags, PIXEL_STEPS_M, SunPosition(45, 90), HEIGHT_RANGE_M)
    assert pairs.cloud_zone[[25, 64, 104], 124].tolist() == [True, True, False]
    assert pairs.shadow_zone[[25, 64, 155], 92].tolist() == [True, True, False]
    assert pairs.heights_m == pytest.approx([900, 960], abs=30)

    western_sun = SunPosition(45, 270)
    pairs = pair_clouds_with_shadows(flags, PIXEL_STEPS_M, western_sun, HEIGHT_RANGE_M)
    assert not pairs.shadow_zone.any()
