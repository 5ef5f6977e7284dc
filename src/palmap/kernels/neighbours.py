"""Sums over the eight pixels around each pixel."""

import torch
from torch import Tensor


def sum_neighbours(layers: Tensor, diagonal_weight: float = 1.0) -> Tensor:
    """Sum each pixel's neighbours, in an order that is the same wherever a block begins.

    Args:
        layers: (..., y, x). Beyond their edges, the values count as 0.
        diagonal_weight: That of the four neighbours at the corners. The others have 1.
    """
    total = torch.zeros_like(layers)
    total[..., 1:, :] = layers[..., :-1, :]
    total[..., :-1, :] += layers[..., 1:, :]
    column = total * diagonal_weight + layers  # what a pixel adds to those left and right of it
    total[..., 1:] += column[..., :-1]
    total[..., :-1] += column[..., 1:]
    return total
