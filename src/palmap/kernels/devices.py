"""Chooses the torch device, and the precision of training on it."""

import logging

import torch

from palmap.core.errors import InputError
from palmap.kernels.cuda import load_cupy

log = logging.getLogger(__name__)


def choose_device(name: str) -> torch.device:
    """Return the device for `cpu`, `cuda` or `auto`, which takes a GPU if CuPy is there too."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(
            "device=cuda, but torch finds no GPU. Check the driver, or set device=cpu."
        )
    try:
        load_cupy()
    except InputError as error:
        if name == "cuda":
            raise
        log.warning("Running on the CPU. %s", error)
        return torch.device("cpu")
    return torch.device("cuda", torch.cuda.current_device())


def choose_precision(mixed: bool, device: torch.device) -> str:
    """Return the `precision` of Lightning's Trainer, with or without mixed precision.

    A CPU always keeps 32 bits, as most are slower with fewer.
    """
    if not mixed or device.type == "cpu":
        return "32-true"
    return "bf16-mixed" if torch.cuda.is_bf16_supported(including_emulation=False) else "16-mixed"
