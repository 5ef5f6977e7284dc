"""Turns observed symbols, such as yearly votes, into the evidence of the temporal kernels."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels import cuda
from palmap.kernels.threads import run_in_parallel


def look_up_evidence(table: Tensor, symbols: Tensor) -> Tensor:
    """Return the evidence for each class that each observed symbol gives.

    Args:
        table: (class, 256), with a column for every value of a byte.
        symbols: (year, pixel) uint8.

    Returns:
        (year, class, pixel) float32, on the device of the symbols.
    """
    if table.shape[1] != 256 or symbols.dtype != torch.uint8:
        raise ValueError("symbols are bytes, and the table needs a column for each of the 256")
    table = table.detach().to(symbols.device, torch.float32).contiguous()
    years, pixels = symbols.shape
    classes = len(table)
    if cuda.on_gpu(symbols):
        columns = symbols.long()[:, None].expand(years, classes, -1)
        return table.expand(years, classes, -1).gather(2, columns)
    # On the CPU, torch's gather takes several times as long as the decoding that follows it.
    evidence = np.empty((years, classes, pixels), dtype=np.float32)
    run_in_parallel(_look_up, years, 1, table.numpy(), symbols.contiguous().numpy(), evidence)
    return torch.from_numpy(evidence)


@njit(cache=True, nogil=True)
def _look_up(
    first: int, last: int, table: np.ndarray, symbols: np.ndarray, evidence: np.ndarray
) -> None:
    """Look up the evidence of some years.

    Args:
        first, last: The range of years.
        table: (class, 256) float32.
        symbols: (year, pixel) uint8.
        evidence: (year, class, pixel) float32, written.
    """
    for year in range(first, last):
        for k in range(len(table)):
            class_evidence = evidence[year, k]
            class_table = table[k]
            year_symbols = symbols[year]
            for p in range(len(year_symbols)):
                class_evidence[p] = class_table[year_symbols[p]]
