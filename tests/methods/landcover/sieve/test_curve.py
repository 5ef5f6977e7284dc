"""sieve_curve.csv, through `palmap smooth`."""

import numpy as np
import pandas as pd

from tests.builders import write_tif


def test_the_curve_is_written_when_both_reference_maps_are_given(smooth, tmp_path):
    maps = np.full((10, 8, 8), 2, "uint8")
    maps[:, :3, :3] = maps[:, 6, 6] = 1
    high_recall_map = np.zeros((1, 8, 8), "uint8")
    high_recall_map[:, :4, :4] = 1
    references = (
        f"labels.path={tmp_path}/maps.tif",
        f"labels.plantation_map={write_tif(tmp_path / 'tp.tif', high_recall_map)}",
    )
    smooth(maps, *references, "legend.codes={1:plantation,2:forest}")
    curve = pd.read_csv(tmp_path / "out/sieve_curve.csv").set_index("min_pixels")
    assert curve.loc[[0, 2], "commission"].tolist() == [0.1, 0]
    assert curve.loc[[5, 10], "omission"].tolist() == [0, 1]
