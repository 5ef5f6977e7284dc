"""The probabilities of the model of histories, and the evidence that a year gives for each state.

Two things speak for a state in a year: how much the classifier's probabilities resemble what that
state looks like, and how well the canopy index follows from the years before. The index has
Student's t distribution, and any year may be spoilt, so that no one year forces a change:

    evidence = (looks . probabilities) * t((index - expected index) / spread) + spoilt
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from palmap.data.canopy.index import CanopyIndex
from palmap.data.canopy.record import DEFAULT_ORDINARY_STEP, CanopyRecord, measure_ordinary_step
from palmap.kernels.chain import Chain
from palmap.models.history.phases import PHASES, TRANSITIONS, Cover, TransitionWeights, phases_for

_DEGREES_OF_FREEDOM = 7  # the density's power is then 4, which takes no logarithm
_TREE_PROBABILITY_FLOOR = 0.002
_MIN_RESEMBLANCE = 1e-6
_SPOILT_EVIDENCE = 5e-4  # for every state: cloud misleads the classifier and the index together
_MAX_SETTLED_STEP = 4  # times the noise, from the recent values

# Before training, of the settled classes:
_SETTLED_ACCURACY = 0.99
_PERSISTENCE = 0.3, 0.6  # of the previous and the recent index; the class's level has the rest
_OPEN_LAND_SPREAD = 0.02
_TREE_LEVEL_SPREAD = 0.08
_OPEN_LEVEL_SPREAD = 0.15
# And of the phases:
_PHASE_LEVEL_SPREAD = 0.1
_PHASE_INITIAL_WEIGHT = 0.02  # a settled class has 1
_MIN_SPREAD = 0.002


class HistoryParameters(NamedTuple):
    """What training may change, in float32. The states are the classes, and then the phases.

    Attributes:
        initial: (state,) probabilities in the first year.
        transition: (from state, to state) probabilities from one year to the next.
        looks: (state, class) how far each class's probability speaks for the state.
        trend: (state, 3) the expected index is this times (1, previous, recent) of `CanopyRecord`.
        spread: (state,) the standard deviation around that, besides the pixel's own noise.
        level: (state,) the expected index where there is no year to compare with.
        level_spread: (state,) the standard deviation around that.
    """

    initial: Tensor
    transition: Tensor
    looks: Tensor
    trend: Tensor
    spread: Tensor
    level: Tensor
    level_spread: Tensor


class Observations(NamedTuple):
    """What is seen of some pixels in consecutive years. The fields are (year, 1, pixel) float32.

    Attributes:
        probabilities: (year, class, pixel) the classifier's; NaN in an unobserved year.
        value, previous, recent, follows_gap, noise: As in `CanopyRecord`, with 1 for True.
    """

    probabilities: Tensor
    value: Tensor
    previous: Tensor
    recent: Tensor
    follows_gap: Tensor
    noise: Tensor

    def take(self, years: slice, pixels: Tensor) -> "Observations":
        """Return the observations of some years and pixels."""
        return Observations(*(field[years].index_select(2, pixels) for field in self))

    def to(self, device: torch.device, **_: object) -> "Observations":
        """Return them on a device. Lightning calls this, with options that are ignored."""
        return Observations(*(field.to(device) for field in self))


@dataclass(frozen=True, eq=False)
class HistoryModel:
    """A hidden Markov model whose states know the years since a clearing.

    Attributes:
        covers: The part that each class plays.
        phases: The names of the states that follow the classes.
        parameters: The probabilities.
        index: The canopy index, or None if the classifier is the only evidence.
        closed_canopy: The index of forest, from which all its values are counted.
        classifier_weight: How much of the classifier's log-odds of trees is added to the index.
        ordinary_step: How far that sum moves from year to year under trees.
        tuned: Whether the parameters have been fitted to records of several years.
    """

    covers: tuple[Cover, ...]
    phases: tuple[str, ...]
    parameters: HistoryParameters
    index: CanopyIndex | None = None
    closed_canopy: float = 0.0
    classifier_weight: float = 0.0
    ordinary_step: float = DEFAULT_ORDINARY_STEP
    tuned: bool = False

    def to(self, device: torch.device) -> "HistoryModel":
        """Return the model on a device."""
        parameters = HistoryParameters(*(tensor.to(device) for tensor in self.parameters))
        return replace(self, parameters=parameters)

    @property
    def state_covers(self) -> np.ndarray:
        """The (state,) `Cover` of each state."""
        return np.array([*self.covers, *(PHASES[name].cover for name in self.phases)])

    @property
    def clears(self) -> np.ndarray:
        """Whether the vegetation is removed in each (state,)."""
        return np.array([False] * len(self.covers) + [PHASES[name].clears for name in self.phases])

    @property
    def plants(self) -> np.ndarray:
        """Whether a stand is planted in each (state,)."""
        return np.array([False] * len(self.covers) + [PHASES[name].plants for name in self.phases])

    @property
    def state_classes(self) -> np.ndarray:
        """The (state, class) mask of the classes that a state may be: all of a phase's cover."""
        class_count = len(self.covers)
        of_phases = self.state_covers[class_count:, None] == np.array(self.covers)
        return np.concatenate([np.eye(class_count, dtype=bool), of_phases])

    @property
    def chain(self) -> Chain:
        """The initial and transition log-probabilities, as the kernels take them."""
        transition = self.parameters.transition
        is_forbidden = transition == 0  # the logarithm's gradient would be NaN there
        log_transition = transition.masked_fill(is_forbidden, 1).log()
        return Chain(
            self.parameters.initial.log(), log_transition.masked_fill(is_forbidden, -torch.inf)
        )

    def observe(self, probabilities: np.ndarray, canopy: np.ndarray) -> Observations:
        """Prepare consecutive years of some pixels for `log_evidence`.

        Args:
            probabilities: (year, class, pixel) float32 of the classifier; NaN where unobserved.
            canopy: (year, pixel) the index, less `closed_canopy` and the region's shifts; or NaN.
        """
        record = CanopyRecord.from_values(self._blend(probabilities, canopy), self.ordinary_step)
        fields = (np.broadcast_to(field, canopy.shape)[:, None] for field in record)
        return Observations(
            torch.as_tensor(probabilities, dtype=torch.float32),
            *(torch.from_numpy(field.astype(np.float32)) for field in fields),
        )

    def with_noise_of(self, probabilities: np.ndarray, canopy: np.ndarray) -> "HistoryModel":
        """Return the model with the `ordinary_step` of some records, as `observe` takes them."""
        ordinary_step = measure_ordinary_step(self._blend(probabilities, canopy))
        return replace(self, ordinary_step=ordinary_step)

    def log_evidence(self, observations: Observations) -> Tensor:
        """Return the (year, state, pixel) log-evidence; zeros where a year is unobserved.

        It has a gradient for the parameters, and for the classifier's probabilities. Each step is
        elementwise, so a pixel's result is the same to the last bit in a block of any size.
        """
        is_unobserved = observations.probabilities[:, :1].isnan()
        probabilities = observations.probabilities.nan_to_num(1)
        terms = (
            looks[:, None] * probabilities[:, class_index, None]
            for class_index, looks in enumerate(self.parameters.looks.T)
        )
        evidence = sum(terms, start=probabilities.new_tensor(_MIN_RESEMBLANCE))
        if self.index is None:
            return evidence.log() * ~is_unobserved
        # A year with no clear date is hazy, so its classes count half.
        has_index = ~observations.value.isnan()
        density = self._index_density(observations) * has_index + ~has_index
        year_weight = (0.5 + 0.5 * has_index) * ~is_unobserved
        return (evidence * density + _SPOILT_EVIDENCE).log() * year_weight

    def _index_density(self, observations: Observations) -> Tensor:
        """Return the (year, state, pixel) density of the index, but for a constant factor."""
        parameters = self.parameters
        class_count = len(self.covers)
        value = observations.value.nan_to_num(0)
        previous = observations.previous.nan_to_num(0)
        recent = observations.recent.nan_to_num(0)
        # Settled land that had one spoilt year is back to normal in the next.
        limit = _MAX_SETTLED_STEP * observations.noise
        usual_previous = previous.clamp(recent - limit, recent + limit)
        is_first = observations.previous.isnan()
        noise_variance = observations.noise.square()

        def density(states: np.ndarray, previous: Tensor, is_alone: Tensor) -> Tensor:
            """Judge some states by their trend, or by their level where `is_alone`."""
            step, of_previous, of_recent = parameters.trend[states].T[..., None]
            alone = is_alone.float()
            expected = (step + of_previous * previous + of_recent * recent) * (1 - alone)
            expected = expected + parameters.level[states, None] * alone
            variance = parameters.spread[states, None].square() * (1 - alone) + noise_variance
            variance = variance + parameters.level_spread[states, None].square() * alone
            tail = 1 + (value - expected).square() / (_DEGREES_OF_FREEDOM * variance)
            return 1 / (variance.sqrt() * tail.square().square())

        # Settled land, and the fall from it, can be judged across a gap. Other phases cannot.
        states = np.arange(len(self.clears))
        later_phases = states[class_count:][~self.clears[class_count:]]
        groups = (
            (states[:class_count], usual_previous, is_first),
            (states[self.clears], previous, is_first),
            (later_phases, previous, observations.follows_gap.bool()),
        )
        order = np.concatenate([group[0] for group in groups]).argsort()
        return torch.cat([density(*group) for group in groups], dim=1)[:, order]

    def _blend(self, probabilities: np.ndarray, canopy: np.ndarray) -> np.ndarray:
        """Return the index plus its share of the log-odds of trees, which peak at 0."""
        if not self.classifier_weight:
            return np.where(np.isnan(probabilities[:, 0]), np.nan, canopy)
        tree_classes = np.flatnonzero(np.array(self.covers) != Cover.OPEN)
        trees = torch.as_tensor(sum(probabilities[:, index] for index in tree_classes))
        trees = trees.clamp(_TREE_PROBABILITY_FLOOR, 1 - _TREE_PROBABILITY_FLOOR)
        highest_odds = (1 - _TREE_PROBABILITY_FLOOR) / _TREE_PROBABILITY_FLOOR
        log_odds = (trees / (1 - trees) / highest_odds).log().numpy()
        return np.asarray(canopy + self.classifier_weight * log_odds)


def prior_history_model(
    covers: Sequence[Cover],
    class_levels: Sequence[float],
    index: CanopyIndex | None,
    closed_canopy: float = 0.0,
    transitions: TransitionWeights = TRANSITIONS,
) -> HistoryModel:
    """Return the model before any tuning.

    Args:
        covers: The part that each class plays.
        class_levels: The usual index of each class, less `closed_canopy`.
        index: The canopy index, or None.
        closed_canopy: The index of forest.
        transitions: The weight of each step from one year to the next.
    """
    phase_names = phases_for(covers)
    phases = [PHASES[name] for name in phase_names]
    class_count = len(covers)
    is_open = np.array(covers) == Cover.OPEN

    settled_looks = np.full((class_count, class_count), (1 - _SETTLED_ACCURACY) / (class_count - 1))
    np.fill_diagonal(settled_looks, _SETTLED_ACCURACY)
    phase_looks = [
        np.take(phase.looks, covers) / np.take(phase.looks, sorted(set(covers))).sum()
        for phase in phases
    ]
    settled_trends = [((1 - sum(_PERSISTENCE)) * level, *_PERSISTENCE) for level in class_levels]
    initial = np.r_[np.ones(class_count), np.full(len(phases), _PHASE_INITIAL_WEIGHT)]
    arrays = {
        "initial": initial / initial.sum(),
        "transition": _prior_transitions(covers, phase_names, transitions),
        "looks": [*settled_looks, *phase_looks],
        "trend": [*settled_trends, *((phase.step, phase.persistence, 0) for phase in phases)],
        "spread": [
            *np.where(is_open, _OPEN_LAND_SPREAD, _MIN_SPREAD),
            *(phase.spread for phase in phases),
        ],
        "level": [*class_levels, *(phase.level for phase in phases)],
        "level_spread": [
            *np.where(is_open, _OPEN_LEVEL_SPREAD, _TREE_LEVEL_SPREAD),
            *np.full(len(phases), _PHASE_LEVEL_SPREAD),
        ],
    }
    parameters = HistoryParameters(
        **{name: torch.tensor(np.array(array, np.float32)) for name, array in arrays.items()}
    )
    return HistoryModel(tuple(covers), phase_names, parameters, index, closed_canopy)


def _prior_transitions(
    covers: Sequence[Cover], phase_names: Sequence[str], transitions: TransitionWeights
) -> np.ndarray:
    """Return the (from state, to state) probabilities that the weights give for a legend."""
    states: list[Cover | str] = [*covers, *phase_names]
    weights = np.zeros((len(states), len(states)))
    for origin, state in enumerate(states):
        is_settled = origin < len(covers)
        for target_state, weight in transitions[state].items():
            targets = [
                target
                for target, candidate in enumerate(states)
                if candidate == target_state and not (is_settled and target == origin)
            ]
            weights[origin, targets] = weight / max(len(targets), 1)
        if is_settled:
            weights[origin, origin] = 1
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
