"""Compares each kernel's results and speed on the CPU and on a GPU, with generated input."""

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

BLOCK_EDGE = 512  # pixels; the sizes of all inputs follow from it
_TIMED_ROUNDS = 3
_NAN_STAND_IN = 1e9  # near no result, so that NaN on one side only is a large difference


class KernelComparison(NamedTuple):
    """How one kernel did on the two devices.

    Attributes:
        name: What the kernel does.
        cpu_seconds: Its best time on the CPU.
        gpu_seconds: Its best time on the GPU.
        difference: The largest absolute difference between their results.
        agrees: Whether that is within the kernel's tolerance.
    """

    name: str
    cpu_seconds: float
    gpu_seconds: float
    difference: float
    agrees: bool


class _Case(NamedTuple):
    """A kernel from tensors to tensors, its inputs, and the difference that rounding explains."""

    name: str
    kernel: Callable[..., Sequence[Tensor]]
    inputs: Sequence[Tensor]
    tolerance: float


def compare_kernels(device: torch.device, seed: int) -> Iterator[KernelComparison]:
    """Run each kernel on the CPU and on `device`, with the same input drawn from `seed`."""
    for case in _generate_cases(torch.Generator().manual_seed(seed)):
        cpu_seconds, cpu_outputs = _time_case(case, torch.device("cpu"))
        gpu_seconds, gpu_outputs = _time_case(case, device)
        difference = max(
            _largest_difference(cpu_output, gpu_output)
            for cpu_output, gpu_output in zip(cpu_outputs, gpu_outputs, strict=True)
        )
        agrees = difference <= case.tolerance
        yield KernelComparison(case.name, cpu_seconds, gpu_seconds, difference, agrees)


def _largest_difference(first: Tensor, second: Tensor) -> float:
    first = first.double().nan_to_num(_NAN_STAND_IN)
    second = second.double().nan_to_num(_NAN_STAND_IN)
    return float((first - second).abs().max())


def _time_case(case: _Case, device: torch.device) -> tuple[float, list[Tensor]]:
    """Return the best seconds on a device, and the outputs. The first round only compiles."""
    inputs = [tensor.to(device) for tensor in case.inputs]
    seconds = []
    for _ in range(1 + _TIMED_ROUNDS):
        started = time.perf_counter()
        outputs = case.kernel(*inputs)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        seconds.append(time.perf_counter() - started)
    return min(seconds[1:]), [output.cpu() for output in outputs]


def _generate_cases(rng: torch.Generator) -> Iterator[_Case]:
    imagery = _random_imagery(BLOCK_EDGE**2 // 4, rng)
    yield _Case("Scaling and filling", _run_preprocess, imagery, tolerance=1e-4)

    evidence_and_chain = _random_evidence_and_chain(BLOCK_EDGE**2, rng)
    yield _Case("Viterbi", _run_viterbi, evidence_and_chain, tolerance=0)
    yield _Case("Forward-backward", _run_forward_backward, evidence_and_chain, tolerance=1e-5)

    mask = torch.rand(4 * BLOCK_EDGE, 4 * BLOCK_EDGE, generator=rng) < 0.45
    yield _Case("Components", _run_components, [mask], tolerance=0)


def _random_imagery(pixels: int, rng: torch.Generator) -> list[Tensor]:
    """Return a MODIS-like year of stored numbers, followed by the fields of its `Preprocessing`."""
    times = 46
    bands = 7
    missing = -1
    stored = (torch.rand(times, bands, pixels, generator=rng) * 5000).short()
    cloud_draws = torch.rand(times, 1, pixels, generator=rng)
    cloudiness = torch.rand(pixels, generator=rng) * 1.05  # some pixels are never clear
    stored.masked_fill_(cloud_draws < cloudiness, missing)
    days = torch.arange(float(times)) * 8
    preprocessing = Preprocessing(
        days=days,
        slots=days,
        coding=torch.tensor([2e-3, -4, missing]).expand(times, bands, 3),
        whitening=torch.rand(bands, bands, generator=rng) - 0.5,
        offset=torch.rand(bands, generator=rng),
    )
    return [stored, *preprocessing]


def _random_evidence_and_chain(pixels: int, rng: torch.Generator) -> list[Tensor]:
    """Return log-evidence, and the initial and transition logs of a chain that seldom changes."""
    years = 14
    classes = 3
    evidence = torch.rand(years, classes, pixels, generator=rng) + 1e-6
    initial = torch.rand(classes, generator=rng)
    transition = (torch.rand(classes, classes, generator=rng) + 9 * torch.eye(classes)) / 10
    return [evidence.log(), initial.log(), transition.log()]


def _run_preprocess(stored: Tensor, *preprocessing: Tensor) -> Sequence[Tensor]:
    return preprocess(stored, Preprocessing(*preprocessing))


def _run_viterbi(log_evidence: Tensor, initial: Tensor, transition: Tensor) -> list[Tensor]:
    return [viterbi(log_evidence, Chain(initial, transition))]


def _run_forward_backward(
    log_evidence: Tensor, initial: Tensor, transition: Tensor
) -> list[Tensor]:
    posterior = forward_backward(log_evidence, Chain(initial, transition))
    return [posterior.marginals, posterior.log_likelihood]


def _run_components(mask: Tensor) -> list[Tensor]:
    labellings = [label_components(mask, connectivity) for connectivity in (4, 8)]
    return labellings + [patch_sizes(labels)[labels] for labels in labellings]
