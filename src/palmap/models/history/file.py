"""Reads and writes history.json, which holds a model of histories whole."""

from pathlib import Path

import torch

from palmap.core.errors import InputError
from palmap.data.canopy.index import CanopyIndex
from palmap.data.json_files import check_version, read_json, write_json
from palmap.models.history.model import HistoryModel, HistoryParameters
from palmap.models.history.phases import PHASES, Cover

FORMAT_VERSION = 1
HISTORY_FILE = "history.json"


def write_history_model(path: Path, model: HistoryModel) -> None:
    """Write a model as JSON."""
    write_json(path, describe_history_model(model))


def describe_history_model(model: HistoryModel) -> dict[str, object]:
    """Return a model as plain values. Its parameters have a row for each class, then each phase."""
    return {
        "format_version": FORMAT_VERSION,
        "covers": [cover.name.lower() for cover in model.covers],
        "phases": model.phases,
        "index": model.index and model.index._asdict(),
        "closed_canopy": model.closed_canopy,
        "classifier_weight": model.classifier_weight,
        "ordinary_step": model.ordinary_step,
        "tuned": model.tuned,
        **{name: tensor.tolist() for name, tensor in model.parameters._asdict().items()},
    }


def read_history_model(path: Path, class_count: int) -> HistoryModel:
    """Return the model in a file, or refuse one that is damaged or has other classes."""
    content = read_json(path)
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    try:
        index = content["index"]
        tensors = (torch.tensor(content[name]).float() for name in HistoryParameters._fields)
        model = HistoryModel(
            covers=tuple(Cover[name.upper()] for name in content["covers"]),
            phases=tuple(content["phases"]),
            parameters=HistoryParameters(*tensors),
            index=index and CanopyIndex(index["name"], tuple(index["bands"]), float(index["gain"])),
            closed_canopy=float(content["closed_canopy"]),
            classifier_weight=float(content["classifier_weight"]),
            ordinary_step=float(content["ordinary_step"]),
            tuned=bool(content["tuned"]),
        )
        _check_fit(model, class_count)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} does not describe the model's histories ({error!r}). Copy the model folder "
            "again."
        ) from error
    return model


def _check_fit(model: HistoryModel, class_count: int) -> None:
    if len(model.covers) != class_count or not set(model.phases) <= set(PHASES):
        raise ValueError("it has other classes or phases")
    state_count = class_count + len(model.phases)
    columns = {"transition": [state_count], "looks": [class_count], "trend": [3]}
    for name, tensor in model.parameters._asdict().items():
        if list(tensor.shape) != [state_count, *columns.get(name, [])] or tensor.isnan().any():
            raise ValueError(f"{name} does not fit {state_count} states")
