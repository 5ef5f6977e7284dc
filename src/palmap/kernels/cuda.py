"""Compiles the .cu files beside this module, and launches them on torch's memory and stream."""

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


def read_source(file_stem: str) -> str:
    """Return the text of a .cu file."""
    return files("palmap.kernels").joinpath(f"{file_stem}.cu").read_text(encoding="utf-8")


def compiler_options(classes: int) -> tuple[str, ...]:
    """Return NVRTC's options. With a fixed class count, a pixel's state fits in registers."""
    return ("--std=c++17", f"-DCLASSES={classes}")


def block_count(threads: int) -> int:
    """Return the number of thread blocks that hold at least this many threads."""
    return -(-threads // THREADS_PER_BLOCK)


def launch(
    file_stem: str, kernel: str, threads: int, *arguments: Tensor | int, classes: int = 1
) -> None:
    """Queue a CUDA kernel on torch's current stream, in order with the torch work around it.

    Args:
        file_stem: The name of the .cu file, without its suffix.
        kernel: The name of a `__global__` function in it.
        threads: The least number of threads to start. The kernel must ignore those beyond it.
        arguments: The kernel's. Tensors arrive as pointers, and must be contiguous and on one
            device. Integers arrive as `long long`.
        classes: The value of the macro CLASSES. The file is compiled once for each.
    """
    if threads == 0:
        return
    cupy = load_cupy()
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    device = tensors[0].device
    if not all(tensor.device == device and tensor.is_contiguous() for tensor in tensors):
        raise ValueError(f"{kernel} needs contiguous tensors on one device")
    raw_arguments = tuple(
        np.uint64(argument.data_ptr()) if isinstance(argument, Tensor) else np.int64(argument)
        for argument in arguments
    )
    with (
        cupy.cuda.Device(device.index),
        cupy.cuda.Stream.from_external(torch.cuda.current_stream(device)),
    ):
        function = _compile_module(file_stem, classes).get_function(kernel)
        function((block_count(threads),), (THREADS_PER_BLOCK,), raw_arguments)


@cache
def _compile_module(file_stem: str, classes: int) -> Any:
    return load_cupy().RawModule(code=read_source(file_stem), options=compiler_options(classes))
