"""Tunes the model of histories by the likelihood of pixels' records, and of their labels."""

from dataclasses import replace
from typing import NamedTuple

import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from palmap.core.errors import InputError
from palmap.kernels.partition import log_partition
from palmap.models.history.model import HistoryModel, Observations
from palmap.models.lightning_modules.stage import PartModule
from palmap.models.palm import Palm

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


class PlaceRecords(NamedTuple):
    """Some places in consecutive years.

    Attributes:
        observations: What is seen of them.
        label_evidence: (year, state, place) log-probabilities of their labels; zeros without one.
        place_count: The number of places in all batches, against which the prior is weighed.
        has_sure_labels: Whether the states of the first year may be learnt. From a classifier
            alone, which misses young stands, the model would learn that there are few.
    """

    observations: Observations
    label_evidence: Tensor
    place_count: int
    has_sure_labels: bool


class HistoryTuning(PartModule):
    """Learns how the canopy index moves in each state, and how often settled land changes.

    The looks of the states and the order of the phases stay as they are. Without dated labels,
    nothing else would keep a phase from drifting into a second kind of settled land.

    A batch is `PlaceRecords`, and the metric is `log_likelihood`. That is summed over all
    histories, so a year without a label may be anything.

    Args:
        model: Its classifiers are trained. Its model of histories is the prior, and is replaced.
        learning_rate: For Adam. It falls to 0 over the last half of the training.
    """

    def __init__(self, model: Palm, *, learning_rate: float = _LEARNING_RATE) -> None:
        super().__init__(model, ["log_likelihood"])
        if model.history is None:
            raise InputError(
                "The model has no histories to tune. Make it with SeriesDataModule.new_model, or "
                "train it with experiment=history."
            )
        self.prior = prior = model.history
        self.learning_rate = learning_rate
        start = prior.parameters
        self.initial = nn.Parameter(torch.zeros_like(start.initial))
        self.trend = nn.Parameter(torch.zeros_like(start.trend))
        self.spread = nn.Parameter(torch.zeros_like(start.spread))
        self.level = nn.Parameter(torch.zeros_like(start.level))
        self.level_spread = nn.Parameter(torch.zeros_like(start.level_spread))
        self.transition = nn.Parameter(torch.zeros_like(start.transition[: len(prior.covers)]))

    @property
    def estimate(self) -> HistoryModel:
        """The current model of histories, with a gradient."""
        start = self.prior.to(self.device).parameters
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

    def training_step(self, batch: PlaceRecords) -> Tensor:
        estimate = self.estimate
        chain = estimate.chain
        if not batch.has_sure_labels:
            chain = chain._replace(initial=chain.initial.detach())
        evidence = estimate.log_evidence(batch.observations) + batch.label_evidence
        log_likelihood = log_partition(evidence, chain).mean()
        self.track("log_likelihood", log_likelihood)
        offsets = self.trend, self.spread, self.level, self.level_spread
        penalty = torch.cat([offset.flatten() for offset in offsets]).square().sum()
        penalty += _LOGIT_UNIT**2 * (self.initial.square().sum() + self.transition.square().sum())
        return penalty / (2 * min(batch.place_count, _MAX_EFFECTIVE_PLACES)) - log_likelihood

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        step_count = self.trainer.estimated_stepping_batches  # negative if there is no end
        schedule = LambdaLR(optimizer, lambda step: min(1, 2 * (1 - step / step_count)))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @torch.no_grad()
    def update_model(self) -> None:
        self.model.history = self.estimate.to(torch.device("cpu"))


def _reweigh(prior: Tensor, offsets: Tensor, prior_share: float) -> Tensor:
    """Return rows of probabilities whose logits have moved, mixed with the prior's."""
    weights = prior * (_LOGIT_UNIT * offsets).exp()
    return (weights / weights.sum(dim=-1, keepdim=True)).lerp(prior, prior_share)
