"""The Markov chain over years that the temporal kernels share."""

from typing import NamedTuple

import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.limits import MAX_CLASSES, MAX_YEARS


class Chain(NamedTuple):
    """Log-probabilities, or any log-potentials; minus infinity forbids.

    Attributes:
        initial: (class,) for the first year.
        transition: (class, class), rows for the earlier year; or one such matrix a step.
    """

    initial: Tensor
    transition: Tensor


def kernel_inputs(log_evidence: Tensor, chain: Chain) -> tuple[Tensor, Tensor, Tensor]:
    """Check shapes, and return contiguous float32 evidence, initial and a transition a step."""
    years, classes, _ = log_evidence.shape
    if not (1 <= classes <= MAX_CLASSES and 1 <= years <= MAX_YEARS):
        raise InputError(
            f"The temporal model got {classes} classes and {years} years. "
            f"It takes 1 to {MAX_CLASSES} classes and 1 to {MAX_YEARS} years."
        )
    steps = (years - 1, classes, classes)
    if chain.initial.shape != (classes,) or chain.transition.shape not in (steps, steps[1:]):
        raise ValueError(
            f"a chain of shapes {tuple(chain.initial.shape)} and {tuple(chain.transition.shape)} "
            f"does not fit {years} years of {classes} classes"
        )
    evidence, initial, transition = (
        tensor.detach().to(log_evidence.device, torch.float32).contiguous()
        for tensor in (log_evidence, chain.initial, chain.transition.expand(steps))
    )
    return evidence, initial, transition
