"""Self-supervised pretraining for encoders other than the DBN: restoring hidden dates."""

import torch
from torch import Tensor, nn
from torch.nn.functional import smooth_l1_loss

from palmap.models.lightning_modules.stage import PartModule
from palmap.models.networks import EncoderNetwork
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings


class MaskedDates(PartModule):
    """Teaches an encoder to tell, from the other dates, what hidden dates looked like.

    Args:
        model: Every member of each of its classifiers gets the encoder's weights.
        network: The position of the encoder in the model's committee.
        settings: Gives the share of dates to hide, and the learning rate.

    Attributes:
        encoder: That of the ensemble's first member, which is trained in place.
        decoder: A linear layer from the features back to the series, dropped after pretraining.
    """

    learning_rate_key = "pretrain.learning_rate"
    allows_mixed_precision = True

    def __init__(self, model: Palm, network: int, settings: PretrainSettings) -> None:
        super().__init__(model, ["reconstruction_error"])
        part = model.ensemble.networks[network]
        assert isinstance(part, EncoderNetwork)
        self.spec = model.specs[network]
        self.settings = settings
        self.encoder = part.encoders[0].requires_grad_().train()
        value_count = len(model.features.calendar.days) * len(model.features.bands)
        self.decoder = nn.Linear(part.feature_count, value_count)

    def update_model(self) -> None:
        for network in self.model.networks_like(self.spec):
            assert isinstance(network, EncoderNetwork)
            for encoder in network.encoders:
                encoder.load_state_dict(self.encoder.state_dict())

    def training_step(self, series: Series) -> Tensor:
        masked = hide_dates(series, self.settings.masked_share)
        restored = self.decoder(self.encoder(masked.values, masked.valid)).view_as(series.values)
        errors = smooth_l1_loss(restored.float(), series.values, reduction="none").mean(dim=2)
        is_hidden = series.valid & ~masked.valid
        loss = (errors * is_hidden).sum() / is_hidden.sum().clamp(min=1)
        self.track("reconstruction_error", loss)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.adam(self.settings.learning_rate)


def hide_dates(series: Series, share: float) -> Series:
    """Hide about `share` of the valid dates, and fill every gap from those that still show.

    Gaps that were filled before are filled again, or they would give a hidden neighbour away.
    """
    device = series.valid.device
    # An invalid date draws a negative number. The date with the highest draw always shows.
    draws = torch.rand(series.valid.shape, device=device) - 2.0 * ~series.valid
    is_visible = (draws >= share).scatter(1, draws.argmax(dim=1, keepdim=True), True)
    # A gap repeats the last date that shows, or the first one if there is none before it.
    slots = torch.arange(is_visible.shape[1], device=device)
    first_visible = is_visible.byte().argmax(dim=1, keepdim=True)
    source_slots = torch.where(is_visible, slots, first_visible).cummax(dim=1).values
    values = series.values.gather(1, source_slots[:, :, None].expand_as(series.values))
    return Series(values, is_visible)
