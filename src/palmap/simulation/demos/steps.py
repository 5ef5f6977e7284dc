"""What both demos do alike: run commands inside their own folder, and label a sample."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from palmap.core.grid import Grid
from palmap.core.settings import conf_folder
from palmap.data.settings import (
    CacheSettings,
    DataSettings,
    LabelSettings,
    LegendSettings,
    MapSettings,
)
from palmap.data.tables.table import read_frame, write_table
from palmap.methods.accuracy import pipeline as assess
from palmap.methods.accuracy.sampling import steps
from palmap.methods.accuracy.settings import SampleFileSettings
from palmap.methods.landcover.settings import EvidenceSettings
from palmap.simulation.settings import DemoSettings
from palmap.simulation.study import Study

SIMULATED = (
    "These data are simulated. The landscape resembles Kalimantan but is no real place, and the "
    "figures say nothing about accuracy on real imagery."
)
_SAMPLES = 1000


def for_training(config: DemoSettings, study: Study, imagery: Path) -> DemoSettings:
    labels = LabelSettings(path=str(study.label_maps), plantation_map=str(study.plantation_map))
    return replace(
        config,
        data=DataSettings(path=str(imagery)),
        labels=labels,
        legend=LegendSettings(path=str(conf_folder() / "legend" / "rspo.yaml")),
        cache=CacheSettings(enabled=False),
        evidence=EvidenceSettings(keep=False),
    )


def sample_and_assess(
    config: DemoSettings, maps: Path, grid: Grid, truth: Mapping[str, np.ndarray], folder: Path
) -> None:
    """Draw a sample of a map, fill in its columns from the (y, x) `truth`, and assess it."""
    design = replace(config, size=_SAMPLES, allocation="minimum", min_per_stratum=_SAMPLES // 8)
    steps.draw_sample(replace(design, maps=MapSettings(str(maps)), out=str(folder / "sample")))
    points = read_frame(
        path := folder / "sample" / "samples.csv", ("sample_id", "stratum", "map", "reference")
    )
    under = grid.locate(points["longitude"].to_numpy(), points["latitude"].to_numpy())
    write_table(path, points.assign(**{name: layer[under] for name, layer in truth.items()}))
    assess.assess_sample(
        replace(config, samples=SampleFileSettings(str(path)), out=str(folder / "assess"))
    )


def name_final_places(folder: Path) -> None:
    """Make the steps' records name their inputs where those will lie, outside the hidden folder."""
    for pattern in ("*/config.yaml", "*/design.json", "*/report.html"):
        for record in folder.glob(pattern):
            record.write_bytes(record.read_bytes().replace(f"/{folder.name}".encode(), b""))
