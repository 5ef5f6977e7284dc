"""Launches the .cu files beside this module on torch's memory and stream."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from torch import Tensor

from palmap.core.errors import InputError

THREADS_PER_BLOCK = 128


def on_gpu(tensor: Tensor) -> bool:
    """Tell whether work on this tensor belongs to the CUDA kernels."""
    return tensor.is_cuda


def load_cupy() -> Any:
    """Import CuPy, which only GPU users install."""
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            f"The GPU kernels need CuPy, which could not be imported ({error}). "
            "Install palmap with its `cuda` extra, or set device=cpu."
        ) from error
    return cupy


def source(name: str) -> str:
    """Return the text of `name`.cu."""
    return files("palmap.kernels").joinpath(f"{name}.cu").read_text(encoding="utf-8")


def options(classes: int) -> tuple[str, ...]:
    """Return the compiler options. With a fixed class count, a pixel's state fits registers."""
    return ("--std=c++17", f"-DCLASSES={classes}")


def block_count(threads: int) -> int:
    return -(-threads // THREADS_PER_BLOCK)


@cache
def _module(name: str, classes: int) -> Any:
    return load_cupy().RawModule(code=source(name), options=options(classes))


def launch(name: str, kernel: str, threads: int, *args: Tensor | int, classes: int = 1) -> None:
    """Run `kernel` of `name`.cu on at least `threads` threads.

    Tensors, which must be contiguous, arrive as pointers, and integers as `long long`. The launch
    is queued on torch's current stream, so it is ordered with the torch work around it.
    """
    if threads == 0:
        return
    cupy = load_cupy()
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    device = tensors[0].device
    if not all(tensor.device == device and tensor.is_contiguous() for tensor in tensors):
        raise ValueError(f"{kernel} needs contiguous tensors on one device")
    values = tuple(np.uint64(a.data_ptr()) if isinstance(a, Tensor) else np.int64(a) for a in args)
    with (
        cupy.cuda.Device(device.index),
        cupy.cuda.Stream.from_external(torch.cuda.current_stream(device)),
    ):
        function = _module(name, classes).get_function(kernel)
        function((block_count(threads),), (THREADS_PER_BLOCK,), values)
