"""Learning from series without their labels, before any classifier is trained."""

import torch
from torch import Tensor, nn
from torch.nn.functional import smooth_l1_loss

from palmap.models.lightning_modules.stage import StageModule
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings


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
