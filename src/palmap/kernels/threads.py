"""Spreads a CPU kernel over as many threads as torch uses.

Numba's own `parallel` is not used: without OpenMP it aborts the process when two threads call a
kernel at once, as the block runner's do.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import torch

_POOL = ThreadPoolExecutor(256, "kernel")  # it starts a thread only when none is idle


def run_in_parallel(kernel: Callable[..., None], count: int, step: int, *args: object) -> None:
    """Call `kernel(start, stop, *args)` on parts of range(count) that start at multiples of `step`.

    The kernel must be compiled with `nogil`.
    """
    steps = -(-count // step)
    parts = max(1, min(steps, torch.get_num_threads()))
    first, *rest = pairwise(min(count, steps * part // parts * step) for part in range(parts + 1))
    others = [_POOL.submit(kernel, *span, *args) for span in rest]
    kernel(*first, *args)
    for other in others:
        other.result()
