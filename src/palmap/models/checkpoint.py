"""The saved model: JSON and safetensors only, so that loading it runs no code."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.legend import Legend
from palmap.data.json_files import check_version, read_json, write_json
from palmap.data.paths import existing_file
from palmap.models.crf import Crf
from palmap.models.encoders import EncoderSpec
from palmap.models.hmm_file import read_hmm_for_codes, write_hmm
from palmap.models.palm import Palm

FORMAT_VERSION = 1
_DESCRIPTION, _WEIGHTS, _HMM = MODEL_FILES = "model.json", "weights.safetensors", "hmm.json"


def save_model(model: Palm, folder: Path) -> None:
    folder.mkdir(parents=True)
    weights = safetensors.torch.save(
        {k: v.cpu().contiguous() for k, v in model.state_dict().items()}
    )
    (folder / _WEIGHTS).write_bytes(weights)
    if model.hmm is not None:
        write_hmm(folder / _HMM, model.hmm, model.legend.codes)
    description = {
        "format_version": FORMAT_VERSION,
        "bands": model.features.bands,
        "calendar": asdict(model.features.calendar),
        "legend": asdict(model.legend),
        "networks": [spec._asdict() for spec in model.specs],
        "pairwise": model.ensemble.pairwise,
        "crf": model.crf is not None,
        "hmm": None if model.hmm is None else {"tuned": model.hmm_tuned},
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
    }
    write_json(folder / _DESCRIPTION, description)


def weights_checksum(location: str | Path) -> str:
    return str(read_json(_description_in(location)).get("weights_sha256"))


def _description_in(location: str | Path) -> Path:
    folder = Path(location).expanduser()
    if (folder / "model" / _DESCRIPTION).is_file():
        folder /= "model"
    path = folder / _DESCRIPTION
    if not path.is_file():
        problem = f"has no {_DESCRIPTION}" if folder.exists() else "does not exist"
        raise InputError(
            f"checkpoint: {folder} {problem}. Give the model/ folder that `palmap train` wrote."
        )
    return path


def load_model(location: str | Path) -> Palm:
    """Load a `model/` folder, or the one in a training run's folder."""
    path = _description_in(location)
    folder, description = path.parent, read_json(path)
    check_version(path, description.get("format_version"), FORMAT_VERSION)
    weights = existing_file(folder / _WEIGHTS, "checkpoint").read_bytes()
    if hashlib.sha256(weights).hexdigest() != description.get("weights_sha256"):
        raise InputError(
            f"{folder / _WEIGHTS} is truncated, damaged or another model's: its checksum is not "
            f"the one in {_DESCRIPTION}. Copy the model folder again."
        )
    try:
        calendar = description["calendar"]
        legend: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in description["legend"].items()
        }
        model = Palm(
            description["bands"],
            Calendar(calendar["year_start"], tuple(calendar["days"])),
            Legend(**legend),
            [EncoderSpec(**network) for network in description["networks"]],
            description["pairwise"],
        )
        model.crf = Crf(len(model.legend.classes)) if description["crf"] else None
        model.load_state_dict(safetensors.torch.load(weights))
        if description["hmm"] is not None:
            model.hmm = read_hmm_for_codes(
                existing_file(folder / _HMM, "checkpoint"), model.legend.codes
            )
            model.hmm_tuned = description["hmm"]["tuned"]
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} does not describe its weights ({error!r}). Copy the model folder again."
        ) from error
    return model.requires_grad_(False).eval()
