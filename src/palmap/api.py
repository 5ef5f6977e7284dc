"""The commands as Python functions, for scripts and notebooks. Hydra is not involved.

Each function writes the files of its command into `out`, and returns that folder. `settings`
takes the command's other keys and groups, as in `{"model": "tempcnn", "trainer.max_epochs": 5}`.
"""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path

from palmap.config.plain_config import config_of
from palmap.core.errors import Incomplete, InputError
from palmap.core.messages import log_to_stderr

__all__ = [
    "Incomplete", "InputError", "adapt", "age", "assess", "extract", "forest", "predict", "prepare",
    "query", "report", "sample", "smooth", "train",
]  # fmt: skip

_Place = str | os.PathLike[str]
_Settings = Mapping[str, object] | None


def prepare(
    data: _Place,
    *,
    out: _Place,
    dem: _Place | None = None,
    reference: _Place | None = None,
    settings: _Settings = None,
) -> Path:
    """Register, correct and mask raw scenes. The yearly mosaics are in `out / "mosaics"`."""
    return _run("prepare", out, settings, data=data, dem=dem, reference=reference)


def extract(data: _Place, labels: _Place, *, out: _Place, settings: _Settings = None) -> Path:
    """Write the series of labelled places as series.csv."""
    return _run("extract", out, settings, data=data, labels=labels)


def train(
    data: _Place, labels: _Place | None = None, *, out: _Place, settings: _Settings = None
) -> Path:
    """Train on imagery with `labels`, or on a series table. The result is a `checkpoint`."""
    return _run("train", out, settings, data=data, labels=labels)


def predict(checkpoint: _Place, data: _Place, *, out: _Place, settings: _Settings = None) -> Path:
    """Map imagery year by year, or classify a series table."""
    return _run("predict", out, settings, checkpoint=checkpoint, data=data)


def smooth(maps: _Place, *, out: _Place, settings: _Settings = None) -> Path:
    """Apply the HMM and the sieve to any yearly class maps."""
    return _run("smooth", out, settings, maps=maps)


def adapt(data: _Place, target: _Place, *, out: _Place, settings: _Settings = None) -> Path:
    """Study how few of the labels of a `target` carry a model there."""
    return _run("adapt", out, settings, data=data, target=target)


def query(checkpoint: _Place, data: _Place, *, out: _Place, settings: _Settings = None) -> Path:
    """Learn from the labels in `out / "queries.csv"`, if it has any, and ask for the next."""
    return _run("query", out, settings, checkpoint=checkpoint, data=data)


def age(
    data: _Place, *, out: _Place, plantations: _Place | None = None, settings: _Settings = None
) -> Path:
    """Date planted stands from their yearly NDVI."""
    return _run("age", out, settings, data=data, plantations=plantations)


def forest(
    data: _Place | None = None,
    labels: _Place | None = None,
    *,
    out: _Place,
    maps: _Place | None = None,
    plantations: _Place | None = None,
    settings: _Settings = None,
) -> Path:
    """Map forest extent and change, from imagery with training sites, or from probabilities."""
    inputs = {"data": data, "labels": labels, "maps": maps, "plantations": plantations}
    return _run("forest", out, settings, **inputs)


def sample(maps: _Place, *, out: _Place, settings: _Settings = None) -> Path:
    """Draw places at which a map is to be checked."""
    return _run("sample", out, settings, maps=maps)


def assess(samples: _Place, *, out: _Place, settings: _Settings = None) -> Path:
    """Estimate accuracy and area, with intervals, from a labelled sample."""
    return _run("assess", out, settings, samples=samples)


def report(run: _Place, *, out: _Place | None = None, settings: _Settings = None) -> Path:
    """Draw a run's results as report.html, by default beside them."""
    return _run("report", out or run, settings, run=run)


def _run(command: str, out: _Place, settings: _Settings, **inputs: _Place | None) -> Path:
    paths = {
        name if name in ("checkpoint", "run") else f"{name}.path": place
        for name, place in inputs.items()
        if place is not None
    }
    config = config_of(command, {**(settings or {}), **paths, "out": out})
    with log_to_stderr():
        import_module(f"palmap.commands.{command}").run(config)
    return Path(out).expanduser()
