"""The state of a run's stages on disk, from which a killed run goes on. Nothing is pickled."""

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

SUFFIX = ".safetensors"


@dataclass
class StageState:
    """A stage after a whole number of epochs.

    Attributes:
        curves: The figures of each epoch so far.
        optimizer: By the parameter's number, and then by the name of the statistic.
    """

    curves: list[dict[str, float]] = field(default_factory=list)
    finished: bool = False
    module: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[int, dict[str, Tensor]] = field(default_factory=dict)


def save_stage(folder: Path, name: str, state: StageState) -> None:
    tensors = {f"module:{key}": tensor for key, tensor in state.module.items()}
    for number, statistics in state.optimizer.items():
        tensors |= {f"{number}:{key}": tensor for key, tensor in statistics.items()}
    progress = json.dumps({"curves": state.curves, "finished": state.finished})
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f"{os.getpid()}.draft"
    on_cpu = {key: tensor.detach().cpu().contiguous() for key, tensor in tensors.items()}
    draft.write_bytes(safetensors.torch.save(on_cpu, {"progress": progress}))
    draft.replace(_path(folder, name))


def load_stage(folder: Path, name: str) -> StageState:
    """Return the saved state, or that of a stage that has not begun."""
    path = _path(folder, name)
    if not path.exists():
        return StageState()
    try:
        with safe_open(path, "pt") as file:
            state = StageState(**json.loads(file.metadata()["progress"]))
        for key, tensor in safetensors.torch.load(path.read_bytes()).items():
            owner, _, key = key.partition(":")
            part = state.module if owner == "module" else state.optimizer.setdefault(int(owner), {})
            part[key] = tensor
    except SafetensorError:
        log.warning("%s is damaged, so %s starts again", path, name)
        return StageState()
    return state


def _path(folder: Path, name: str) -> Path:
    return folder / (quote(name, safe="") + SUFFIX)
