from pathlib import Path
from typing import NamedTuple

import pytest

from benchmarks import simulated_scene
from tests.methods.prepare.scenes import SIMULATED_EDGE


class SimulatedInputs(NamedTuple):
    """The simulated scene's folder, and the overrides that name its three inputs."""

    folder: Path
    scene: str
    dem: str
    reference: str

    @property
    def overrides(self):
        return self.scene, self.dem, self.reference


@pytest.fixture(scope="session")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    simulated_scene.write(folder, SIMULATED_EDGE)
    return SimulatedInputs(
        folder,
        scene=f"data.path={folder}/landsat",
        dem=f"dem.path={folder}/dem.tif",
        reference=f"reference.path={folder}/reference.tif",
    )
