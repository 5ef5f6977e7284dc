"""Tunes the model of histories by the likelihood of pixels' records, and of any labels they have.

A batch is the `Observations` of some places, with the (year, state, place) log-evidence that their
labels give. The likelihood is summed over all histories, so a year without a label may be anything.
"""

from dataclasses import replace

import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from palmap.kernels.partition import log_partition
from palmap.models.history.model import HistoryModel, Observations
from palmap.models.lightning_modules.stage import StageModule

_LEARNING_RATE = 0.08
# How far a unit of each learnt offset moves its parameter. Spreads and probabilities move by
# their logarithm.
_TREND_UNITS = 0.1, 0.3, 0.3
_LEVEL_UNIT = 0.1
_SPREAD_UNIT = 0.5
_LOGIT_UNIT = 3.0
# The offsets have a standard normal prior, which holds the phases to their meaning. Places are
# far from independent, so however many there are, they count as this many at the most.
_MAX_EFFECTIVE_PLACES = 300
# The share of the prior's probabilities that is kept. Labels of stable land alone must not teach
# that nothing is ever cleared.
_PRIOR_TRANSITION_SHARE = 0.5
_PRIOR_INITIAL_SHARE = 0.2


class HistoryTuning(StageModule):
    """Learns how the canopy index moves in each state, and how often settled land changes.

    The looks of the states and the order of the phases stay as they are. Without dated labels,
    nothing else would keep a phase from drifting into a second kind of settled land.

    Args:
        prior: The model to start from.
        place_count: The number of places from which the batches are drawn.
        step_count: The number of batches in all. The learning rate falls to 0 over the last half.
        learns_initial: Whether to learn the states of the first year. That takes sure labels: from
            a classifier alone, which misses young stands, it would learn that there are few.
    """

    def __init__(
        self, prior: HistoryModel, place_count: int, step_count: int, learns_initial: bool
    ) -> None:
        super().__init__()
        self.prior = prior
        self.effective_places = min(place_count, _MAX_EFFECTIVE_PLACES)
        self.step_count = step_count
        start = prior.parameters
        self.initial = nn.Parameter(torch.zeros_like(start.initial), requires_grad=learns_initial)
        self.trend = nn.Parameter(torch.zeros_like(start.trend))
        self.spread = nn.Parameter(torch.zeros_like(start.spread))
        self.level = nn.Parameter(torch.zeros_like(start.level))
        self.level_spread = nn.Parameter(torch.zeros_like(start.level_spread))
        self.transition = nn.Parameter(torch.zeros_like(start.transition[: len(prior.covers)]))

    @property
    def model(self) -> HistoryModel:
        """The current estimate, with a gradient."""
        start = self.prior.parameters
        from_classes, from_phases = start.transition.tensor_split([len(self.prior.covers)])
        from_classes = _reweigh(from_classes, self.transition, _PRIOR_TRANSITION_SHARE)
        parameters = start._replace(
            initial=_reweigh(start.initial, self.initial, _PRIOR_INITIAL_SHARE),
            transition=torch.cat([from_classes, from_phases]),
            trend=start.trend + self.trend * self.trend.new_tensor(_TREND_UNITS),
            spread=start.spread * (_SPREAD_UNIT * self.spread).exp(),
            level=start.level + _LEVEL_UNIT * self.level,
            level_spread=start.level_spread * (_SPREAD_UNIT * self.level_spread).exp(),
        )
        return replace(self.prior, parameters=parameters, tuned=True)

    def training_step(self, batch: tuple[Observations, Tensor]) -> dict[str, Tensor]:
        observations, label_evidence = batch
        model = self.model
        evidence = model.log_evidence(observations) + label_evidence
        log_likelihood = log_partition(evidence, model.chain).mean()
        offsets = self.trend, self.spread, self.level, self.level_spread
        penalty = torch.cat([offset.flatten() for offset in offsets]).square().sum()
        penalty += _LOGIT_UNIT**2 * (self.initial.square().sum() + self.transition.square().sum())
        loss = penalty / (2 * self.effective_places) - log_likelihood
        return {"loss": loss, "log_likelihood": log_likelihood}

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.Adam(self.parameters(), _LEARNING_RATE)
        schedule = LambdaLR(optimizer, lambda step: min(1, 2 * (1 - step / self.step_count)))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _reweigh(prior: Tensor, offsets: Tensor, prior_share: float) -> Tensor:
    """Return rows of probabilities whose logits have moved, mixed with the prior's."""
    weights = prior * (_LOGIT_UNIT * offsets).exp()
    return (weights / weights.sum(dim=-1, keepdim=True)).lerp(prior, prior_share)
