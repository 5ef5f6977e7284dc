"""Runs each kernel on the CPU and on a GPU, with the same generated input."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from palmap.kernels.chain import Chain
from palmap.kernels.components import label_components, patch_sizes
from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.inputs import Preprocessing, preprocess
from palmap.kernels.viterbi import viterbi

EDGE, ROUNDS = 512, 3
Kernel = Callable[..., Sequence[Tensor]]


class Comparison(NamedTuple):
    """The best seconds of each side, and the largest difference in their results."""

    name: str
    cpu: float
    gpu: float
    difference: float
    agrees: bool


def compare_kernels(device: torch.device, seed: int) -> Iterator[Comparison]:
    for name, kernel, inputs, tolerance in _cases(torch.Generator().manual_seed(seed)):
        cpu, expected = _timed(kernel, inputs, torch.device("cpu"))
        gpu, found = _timed(kernel, inputs, device)
        # NaN must stand in the same places, so it becomes a number that no result is near.
        both = (
            (a.double().nan_to_num(1e9), b.double().nan_to_num(1e9))
            for a, b in zip(expected, found, strict=True)
        )
        difference = max(float((a - b).abs().max()) for a, b in both)
        yield Comparison(name, cpu, gpu, difference, difference <= tolerance)


def _timed(
    kernel: Kernel, inputs: Sequence[Tensor], device: torch.device
) -> tuple[float, list[Tensor]]:
    there, seconds = [tensor.to(device) for tensor in inputs], []
    for _ in range(1 + ROUNDS):  # the first compiles
        started, results = time.perf_counter(), kernel(*there)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        seconds.append(time.perf_counter() - started)
    return min(seconds[1:]), [result.cpu() for result in results]


def _cases(rng: torch.Generator) -> Iterator[tuple[str, Kernel, Sequence[Tensor], float]]:
    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=rng)

    pixels, days = EDGE**2, torch.arange(46.0) * 8
    stored = (uniform(46, 7, pixels // 4) * 5000).short()
    stored.masked_fill_(uniform(46, 1, pixels // 4) < uniform(pixels // 4) * 1.05, -1)
    coding = torch.tensor([2e-3, -4, -1]).expand(46, 7, 3)
    inputs = stored, days, days, coding, uniform(7, 7) - 0.5, uniform(7)
    yield "Scaling and filling", lambda s, *how: preprocess(s, Preprocessing(*how)), inputs, 1e-4

    chain = (
        uniform(14, 3, pixels).add(1e-6).log(),
        uniform(3).log(),
        (uniform(3, 3) + 9 * torch.eye(3)).div(10).log(),
    )
    yield "Viterbi", lambda e, *c: [viterbi(e, Chain(*c))], chain, 0
    yield "Forward-backward", lambda e, *c: forward_backward(e, Chain(*c))[:2], chain, 1e-5

    def patches(mask: Tensor) -> list[Tensor]:
        labelled = [label_components(mask, connectivity) for connectivity in (4, 8)]
        return [*labelled, *(patch_sizes(labels)[labels] for labels in labelled)]

    yield "Components", patches, [uniform(4 * EDGE, 4 * EDGE) < 0.45], 0
