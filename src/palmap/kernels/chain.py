"""The Markov chain over years that Viterbi and forward-backward share."""

from typing import NamedTuple

import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.limits import MAX_STATES, MAX_YEARS


class Chain(NamedTuple):
    """A Markov chain as log-probabilities, or as any log-potentials. Minus infinity forbids.

    The kernels call its states classes. On a CPU, a forbidden transition costs no time.

    Attributes:
        initial: (class,) for the first year.
        transition: (from class, to class) for all steps, or (year - 1, from class, to class).
    """

    initial: Tensor
    transition: Tensor


def kernel_inputs(log_evidence: Tensor, chain: Chain) -> tuple[Tensor, Tensor, Tensor]:
    """Check that a chain fits (year, class, pixel) evidence, and lay both out for a kernel.

    Returns:
        The evidence, the (class,) initial and the (year - 1, from class, to class) transition
        log-probabilities: contiguous float32 on the evidence's device, without gradients.
    """
    years, classes, _ = log_evidence.shape
    if not (1 <= classes <= MAX_STATES and 1 <= years <= MAX_YEARS):
        raise InputError(
            f"The temporal model got {classes} classes and {years} years. "
            f"It takes 1 to {MAX_STATES} classes and 1 to {MAX_YEARS} years."
        )
    stepwise_shape = (years - 1, classes, classes)
    transition_fits = chain.transition.shape in (stepwise_shape, (classes, classes))
    if chain.initial.shape != (classes,) or not transition_fits:
        raise ValueError(
            f"a chain of shapes {tuple(chain.initial.shape)} and {tuple(chain.transition.shape)} "
            f"does not fit {years} years of {classes} classes"
        )

    def lay_out(tensor: Tensor) -> Tensor:
        return tensor.detach().to(log_evidence.device, torch.float32).contiguous()

    transition = chain.transition.expand(stepwise_shape)
    return lay_out(log_evidence), lay_out(chain.initial), lay_out(transition)
