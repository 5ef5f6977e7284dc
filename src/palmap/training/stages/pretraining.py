"""Pretrains the encoders on series without their labels (PALM, section 3.1.3)."""

from palmap.models.encoders.dbn import Dbn
from palmap.models.lightning_modules.masked_dates import MaskedDates
from palmap.models.lightning_modules.rbm import RBM
from palmap.models.networks import EncoderNetwork
from palmap.models.palm import Palm
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer


def pretrain(model: Palm, data: SeriesDataModule, trainer: StageTrainer) -> None:
    """Pretrain each distinct encoder once, and start all of the model's networks from it.

    Args:
        model: Its weights are set in place, but for the heads. Forests are left as they are.
        data: Has the pixel-years to learn from, and the `pretrain` keys.
        trainer: Runs the stages.
    """
    for position, network in enumerate(model.ensemble.committee()):
        spec = model.specs[position]
        earlier_specs = model.specs[:position]
        if spec in earlier_specs:
            continue
        is_first_of_kind = all(earlier.encoder != spec.encoder for earlier in earlier_specs)
        spec_trainer = trainer if is_first_of_kind else trainer.with_prefix(f"{position + 1}")
        if isinstance(network, Dbn):
            _train_rbm_stack(model, position, data, spec_trainer)
        elif isinstance(network, EncoderNetwork):
            stage = f"pretrain_{spec.encoder}"
            spec_trainer.reseed(stage)
            module = MaskedDates(model, position, data.settings.pretrain)
            spec_trainer.fit(stage, module, data.settings.pretrain.epochs, data)


def _train_rbm_stack(
    model: Palm, position: int, data: SeriesDataModule, trainer: StageTrainer
) -> None:
    """Train the hidden layers of a DBN greedily, as the stages "rbm1", "rbm2" and so on."""
    settings = data.settings.pretrain
    for layer in range(1, len(model.specs[position].options["hidden"]) + 1):
        stage = f"rbm{layer}"
        trainer.reseed(stage)
        rbm = RBM(
            model,
            layer,
            network=position,
            learning_rate=settings.learning_rate,
            gibbs_steps=settings.gibbs_steps,
        )
        rbm.start_at_means(data.unlabelled_series(model))
        trainer.fit(stage, rbm, settings.epochs, data)
