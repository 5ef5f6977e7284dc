"""The state of a stage on disk, from which a stopped run resumes. Nothing is pickled.

A stage is one safetensors file. Its tensors are named "module:NAME", or "NUMBER:NAME" for the
optimiser's statistics of a parameter, and its metadata holds the curves as JSON.
"""

import json
import logging
import os
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

log = logging.getLogger(__name__)

_SUFFIX = ".safetensors"


@dataclass
class StageState:
    """A stage after a whole number of epochs. By default, one that has not begun.

    Attributes:
        curves: The metrics of each epoch so far.
        finished: Whether the stage has had its last epoch.
        module: The `state_dict` of its Lightning module.
        optimizer: The optimiser's statistics, by the parameter's number and then by their names.
            A finished stage has none.
    """

    curves: list[dict[str, float]] = field(default_factory=list)
    finished: bool = False
    module: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[int, dict[str, Tensor]] = field(default_factory=dict)


def save_stage(folder: Path, stage: str, state: StageState) -> None:
    """Write a stage's state under a temporary name, and then rename it over the last one.

    Args:
        folder: The run's folder of states.
        stage: The stage's name, with its prefix.
        state: Its tensors may be on any device.
    """
    tensors = {f"module:{name}": tensor for name, tensor in state.module.items()}
    for number, statistics in state.optimizer.items():
        tensors |= {f"{number}:{name}": tensor for name, tensor in statistics.items()}
    tensors = {key: tensor.detach().cpu().contiguous() for key, tensor in tensors.items()}
    progress = json.dumps({"curves": state.curves, "finished": state.finished})
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f"{os.getpid()}.draft"
    draft.write_bytes(safetensors.torch.save(tensors, metadata={"progress": progress}))
    draft.replace(_stage_path(folder, stage))


def load_stage(folder: Path, stage: str) -> StageState:
    """Return the saved state, or that of a stage that has not begun if it is absent or damaged."""
    path = _stage_path(folder, stage)
    if not path.exists():
        return StageState()
    try:
        with safe_open(path, "pt") as file:
            state = StageState(**json.loads(file.metadata()["progress"]))
        tensors = safetensors.torch.load(path.read_bytes())
    except SafetensorError:
        log.warning("%s is damaged, so %s starts again", path, stage)
        return StageState()
    for key, tensor in tensors.items():
        owner, _, name = key.partition(":")
        if owner == "module":
            state.module[name] = tensor
        else:
            state.optimizer.setdefault(int(owner), {})[name] = tensor
    return state


def list_stage_files(folder: Path) -> list[Path]:
    """Return the files of all stages that are saved in a folder."""
    return list(folder.glob(f"*{_SUFFIX}"))


def _stage_path(folder: Path, stage: str) -> Path:
    return folder / (quote(stage, safe="") + _SUFFIX)
