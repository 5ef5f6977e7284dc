"""Spreads a CPU kernel over as many threads as torch uses.

Numba's own `parallel` is not used: without OpenMP it aborts the process when two threads call a
kernel at once, as the block runner's do.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import torch

# The pool starts a thread only when none is idle, so its size is no cost.
_POOL = ThreadPoolExecutor(max_workers=256, thread_name_prefix="kernel")


def run_in_parallel(
    kernel: Callable[..., None], count: int, chunk_size: int, *arguments: object
) -> None:
    """Cut range(count) into a span for each thread, run a kernel on all of them, and wait.

    Args:
        kernel: Called as `kernel(first, last, *arguments)` for the span `first:last`. It must be
            compiled with `nogil`.
        count: The number of pixels, rows or years to work on.
        chunk_size: Every span starts at a multiple of this.
        arguments: The same for every span, with the arrays that the kernel writes.
    """
    chunks = -(-count // chunk_size)
    threads = max(1, min(chunks, torch.get_num_threads()))
    bounds = [min(count, chunks * thread // threads * chunk_size) for thread in range(threads + 1)]
    futures = [
        _POOL.submit(kernel, first, last, *arguments) for first, last in pairwise(bounds[1:])
    ]
    kernel(bounds[0], bounds[1], *arguments)  # the calling thread takes the first span
    for future in futures:
        future.result()
