"""The log-partition function of a Markov chain, in a form that torch can differentiate."""

from typing import Any

import torch
from torch import Tensor

from palmap.kernels.chain import Chain
from palmap.kernels.forward_backward import forward_backward


def log_partition(log_evidence: Tensor, chain: Chain) -> Tensor:
    """Return the logarithm of the sum over all sequences of classes, for each pixel.

    Args:
        log_evidence: (year, class, pixel).
        chain: With one (class, class) transition matrix for all steps.

    Returns:
        (pixel,) float64, with gradients for the evidence and the chain.
    """
    if chain.transition.dim() != 2:
        raise ValueError("only a chain with one transition matrix can be differentiated")
    return _LogPartition.apply(log_evidence, chain.initial, chain.transition)


class _LogPartition(torch.autograd.Function):
    """Takes the derivatives from forward-backward, without a graph: they are expected counts."""

    @staticmethod
    def forward(context: Any, log_evidence: Tensor, initial: Tensor, transition: Tensor) -> Tensor:
        context.save_for_backward(log_evidence, initial, transition)
        return forward_backward(log_evidence, Chain(initial, transition)).log_likelihood

    @staticmethod
    def backward(context: Any, output_gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_evidence, initial, transition = context.saved_tensors
        posterior = forward_backward(log_evidence, Chain(initial, transition), output_gradient)
        assert posterior.transitions is not None
        evidence_gradient = posterior.marginals * output_gradient
        initial_gradient = evidence_gradient[0].sum(dim=1)
        return (
            evidence_gradient.to(log_evidence),
            initial_gradient.to(initial),
            posterior.transitions.to(transition),
        )
