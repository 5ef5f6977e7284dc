"""Pretrains the encoders on series without their labels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from palmap.models.encoders.dbn import Dbn
from palmap.models.lightning_modules.masked_dates import MaskedDates
from palmap.models.lightning_modules.rbm import Rbm
from palmap.models.networks import EncoderNetwork
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings
from palmap.training.fitter import Batches, StageTrainer

_BATCH = 256
_MIN_STEPS, _MAX_STEPS = 20, 100  # an epoch; a small table still gets some hundreds of updates


def train_stack(
    inputs: Tensor, hidden: Sequence[int], settings: PretrainSettings, fitter: StageTrainer
) -> list[Rbm]:
    """Train a stack greedily on (sample, feature) inputs, each RBM on the one before it."""
    stack: list[Rbm] = []
    for layer, size in enumerate(hidden, 1):
        fitter.reseed(stage := f"rbm{layer}")
        rbm = Rbm(inputs.shape[1], size, gaussian=not stack, settings=settings)
        if stack:  # start at the data's means, so that the weights need not learn them
            rbm.visible_bias.data = torch.logit(inputs.mean(dim=0).cpu(), eps=1e-3)
        fitter.fit(stage, rbm, settings.epochs, random_batches(inputs, fitter))
        with torch.no_grad():
            inputs = rbm(inputs)
        stack.append(rbm)
    return stack


def random_batches(samples: Tensor | Series, fitter: StageTrainer) -> Batches:
    """Return an epoch of pretraining."""
    steps, size = (
        min(max(len(samples) // _BATCH, _MIN_STEPS), _MAX_STEPS),
        fitter.local_batch_size(_BATCH),
    )
    return Batches(lambda: samples[torch.randint(len(samples), (size,))], steps)


def pretrain(model: Palm, series: Series, settings: PretrainSettings, fitter: StageTrainer) -> None:
    """Pretrain each kind of encoder once, and start all of the model's networks from it."""
    learnt: dict[str, list[Tensor]] = {}
    for number, (spec, first) in enumerate(zip(model.specs, model.ensemble.networks, strict=True)):
        if spec.encoder in learnt:
            pass
        elif isinstance(first, Dbn):
            stack = train_stack(series.values.flatten(1), spec.options["hidden"], settings, fitter)
            learnt[spec.encoder] = [t for r in stack for t in (r.weight, r.hidden_bias[:, None])]
        elif isinstance(first, EncoderNetwork):
            stage = f"pretrain_{spec.encoder}"
            fitter.reseed(stage)
            module = MaskedDates(first.encoders[0], first.width, series.values[0].numel(), settings)
            fitter.fit(stage, module, settings.epochs, random_batches(series, fitter))
            learnt[spec.encoder] = first.tensors_of(0)[:-2]
        else:
            continue
        for classifier in model.classifiers().values():
            network = list(classifier.committee())[number]
            for member in range(len(classifier.tasks)):
                for own, start in zip(
                    network.tensors_of(member), learnt[spec.encoder], strict=False
                ):
                    own.copy_(start.detach())
