"""Pretrains the encoders on series without their labels (PALM, section 3.1.3)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from palmap.core.samples import Samples
from palmap.models.encoders import EncoderSpec
from palmap.models.encoders.dbn import Dbn
from palmap.models.lightning_modules.masked_dates import MaskedDates
from palmap.models.lightning_modules.rbm import RBM
from palmap.models.networks import HEAD_TENSOR_COUNT, EncoderNetwork
from palmap.models.palm import Palm
from palmap.models.preprocessor import Preprocessor
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings, TrainingConfig
from palmap.training.series_store import max_unstreamed_samples
from palmap.training.stage_trainer import Batches, StageTrainer

_BATCH_SIZE = 256
_MIN_EPOCH_STEPS = 20  # a small table still gets some hundreds of updates
_MAX_EPOCH_STEPS = 100


def draw_pretraining_samples(
    preprocessor: Preprocessor, training: Samples, unlabelled: Samples, settings: TrainingConfig
) -> Samples:
    """Return the training samples and some unlabelled ones, thinned to what fits in memory.

    Args:
        preprocessor: The model's, which knows the size of a series.
        training: The labelled pixel-years that are not held out.
        unlabelled: The pool to draw from. Unobserved pixel-years are left out of the draw.
        settings: Give `pretrain.unlabelled`, the seed and the memory budget.
    """
    drawn = unlabelled.subsample(settings.pretrain.unlabelled, settings.seed)
    samples = Samples.join([training, drawn.take(drawn.observed())])
    max_samples = max_unstreamed_samples(preprocessor, settings.memory_bytes)
    return samples.subsample(max_samples, settings.seed)


def pretrain(
    model: Palm, series: Series, settings: PretrainSettings, trainer: StageTrainer
) -> None:
    """Pretrain each kind of encoder once, and start all of the model's networks from it.

    Args:
        model: Its weights are set in place, but for the heads. Forests are left as they are.
        series: The pixel-years to learn from, on the trainer's device.
        settings: The `pretrain` keys.
        trainer: Runs the stages.
    """
    weights_by_encoder: dict[str, list[Tensor]] = {}
    for position, network in enumerate(model.ensemble.committee()):
        spec = model.specs[position]
        if spec.encoder in weights_by_encoder:
            weights = weights_by_encoder[spec.encoder]
        elif isinstance(network, Dbn):
            weights = _pretrain_dbn(spec, series, settings, trainer)
        elif isinstance(network, EncoderNetwork):
            weights = _pretrain_on_masked_dates(spec, network, series, settings, trainer)
        else:
            continue
        weights_by_encoder[spec.encoder] = weights
        _copy_to_all_members(model, position, weights)


def train_rbm_stack(
    inputs: Tensor, hidden_counts: Sequence[int], settings: PretrainSettings, trainer: StageTrainer
) -> list[RBM]:
    """Train a stack of RBMs greedily, each on the hidden probabilities of the one before it.

    Args:
        inputs: (sample, feature) whitened values, for the first RBM's Gaussian units.
        hidden_counts: The hidden units of each RBM.
        settings: The `pretrain` keys.
        trainer: Runs the stages "rbm1", "rbm2" and so on.
    """
    stack = []
    for layer, hidden_count in enumerate(hidden_counts, 1):
        stage = f"rbm{layer}"
        trainer.reseed(stage)
        rbm = RBM(inputs.shape[1], hidden_count, gaussian=layer == 1, settings=settings)
        if not rbm.gaussian:  # start at the inputs' means, so that the weights need not learn them
            rbm.visible_bias.data = torch.logit(inputs.mean(dim=0).cpu(), eps=1e-3)
        trainer.fit(stage, rbm, settings.epochs, _random_batches(inputs, trainer))
        with torch.no_grad():
            inputs = rbm(inputs)
        stack.append(rbm)
    return stack


def _pretrain_dbn(
    spec: EncoderSpec, series: Series, settings: PretrainSettings, trainer: StageTrainer
) -> list[Tensor]:
    """Return the weight and the bias of each hidden layer, in the order of `tensors_of`."""
    stack = train_rbm_stack(series.values.flatten(1), spec.options["hidden"], settings, trainer)
    return [tensor for rbm in stack for tensor in (rbm.weight, rbm.hidden_bias[:, None])]


def _pretrain_on_masked_dates(
    spec: EncoderSpec,
    network: EncoderNetwork,
    series: Series,
    settings: PretrainSettings,
    trainer: StageTrainer,
) -> list[Tensor]:
    """Train the encoder of the network's first member, and return its state."""
    stage = f"pretrain_{spec.encoder}"
    trainer.reseed(stage)
    value_count = series.values[0].numel()
    module = MaskedDates(network.encoders[0], network.feature_count, value_count, settings)
    trainer.fit(stage, module, settings.epochs, _random_batches(series, trainer))
    return network.tensors_of(0)[:-HEAD_TENSOR_COUNT]


def _copy_to_all_members(model: Palm, position: int, weights: list[Tensor]) -> None:
    """Give an encoder's weights to the network at one position of each classifier's committee."""
    for classifier in model.classifiers().values():
        network = list(classifier.committee())[position]
        for member in range(classifier.member_count):
            for target, source in zip(network.tensors_of(member), weights, strict=False):
                target.copy_(source.detach())


def _random_batches(samples: Tensor | Series, trainer: StageTrainer) -> Batches:
    """Return an epoch of batches that are drawn with replacement."""
    step_count = min(max(len(samples) // _BATCH_SIZE, _MIN_EPOCH_STEPS), _MAX_EPOCH_STEPS)
    batch_size = trainer.local_batch_size(_BATCH_SIZE)
    return Batches(lambda: samples[torch.randint(len(samples), (batch_size,))], step_count)
