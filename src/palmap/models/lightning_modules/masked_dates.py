"""Learning from series without their labels, before any classifier is trained."""

import torch
from torch import Tensor, nn
from torch.nn.functional import smooth_l1_loss

from palmap.models.encoders.dbn import Dbn
from palmap.models.lightning_modules.rbm import random_batches, train_stack
from palmap.models.networks import EncoderNetwork
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings
from palmap.training.fitter import StageModule, StageTrainer


class MaskedDates(StageModule):
    """Teaches an encoder to tell, from the other dates, what hidden dates looked like."""

    rate_key = "pretrain.learning_rate"
    mixed_precision = True

    def __init__(self, encoder: nn.Module, width: int, size: int, settings: PretrainSettings):
        super().__init__()
        self.encoder, self.settings = encoder.train(), settings
        self.decoder = nn.Linear(width, size)

    def training_step(self, whole: Series) -> dict[str, Tensor]:
        masked = hide_dates(whole, self.settings.masked_share)
        guess = self.decoder(self.encoder(masked.values, masked.valid)).view_as(whole.values)
        errors = smooth_l1_loss(guess.float(), whole.values, reduction="none").mean(dim=2)
        hidden = whole.valid & ~masked.valid
        loss = (errors * hidden).sum() / hidden.sum().clamp(min=1)
        return {"loss": loss, "reconstruction_error": loss.detach()}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, fused=True)


def hide_dates(series: Series, share: float) -> Series:
    """Hide about `share` of the valid dates, and fill every gap from those that still show.

    Gaps that were filled before are filled again, or they would give a hidden neighbour away.
    """
    draws = torch.rand(series.valid.shape, device=series.valid.device) - 2.0 * ~series.valid
    kept = draws.argmax(dim=1, keepdim=True)
    shown = (draws >= share).scatter(1, kept, True)
    slots = torch.arange(shown.shape[1], device=shown.device)
    source = (
        torch.where(shown, slots, shown.byte().argmax(dim=1, keepdim=True)).cummax(dim=1).values
    )
    return Series(series.values.gather(1, source[:, :, None].expand_as(series.values)), shown)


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
