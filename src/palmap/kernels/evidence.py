"""Turns observed symbols into the evidence that the temporal kernels take."""

import numpy as np
import torch
from numba import njit
from torch import Tensor

from palmap.kernels import cuda
from palmap.kernels.threads import run_in_parallel


def look_up_evidence(table: Tensor, symbols: Tensor) -> Tensor:
    """Return (year, class, pixel) from a (class, 256) table and (year, pixel) uint8 symbols."""
    if table.shape[1] != 256 or symbols.dtype != torch.uint8:
        raise ValueError("symbols are bytes, and the table needs a column for each of the 256")
    table = table.detach().to(symbols.device, torch.float32).contiguous()
    if cuda.on_gpu(symbols):
        shape = len(symbols), len(table), -1
        return table.expand(shape).gather(2, symbols.long()[:, None].expand(shape))
    # On the CPU, torch's gather takes several times as long as the decoding that follows it.
    evidence = np.empty((len(symbols), len(table), symbols.shape[1]), dtype=np.float32)
    run_in_parallel(
        _look_up, len(symbols), 1, table.numpy(), symbols.contiguous().numpy(), evidence
    )
    return torch.from_numpy(evidence)


@njit(cache=True, nogil=True)
def _look_up(
    first: int, last: int, table: np.ndarray, symbols: np.ndarray, evidence: np.ndarray
) -> None:
    for year in range(first, last):
        for k in range(len(table)):
            out, row, seen = evidence[year, k], table[k], symbols[year]
            for p in range(len(seen)):
                out[p] = row[seen[p]]
