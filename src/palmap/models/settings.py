"""The settings of the model and of each stage of its training.

docs/configuration.md describes every key.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.settings import RuntimeSettings

# The keys that an entry of `model.committee` may set for itself, and their types.
_COMMITTEE_KEY_TYPES: dict[str, type | tuple[type, ...]] = {
    "encoder": str,
    "options": dict,
    "noise": (int, float),
    "date_dropout": (int, float),
    "shift_days": int,
}


@dataclass
class PretrainSettings:
    """The `pretrain` keys: learning from series without their labels.

    Attributes:
        enabled: Whether to pretrain. Otherwise the networks start from random weights.
        epochs: For each RBM or encoder.
        learning_rate: For Adam.
        gibbs_steps: The steps of contrastive divergence, for RBMs.
        masked_share: The share of dates that other encoders learn to restore.
        unlabelled: The most unlabelled pixel-years to add to the training samples.
    """

    enabled: bool = True
    epochs: int = 10
    learning_rate: float = 0.002
    gibbs_steps: int = 1
    masked_share: float = 0.3
    unlabelled: int = 20_000

    def __post_init__(self) -> None:
        check_range("pretrain.epochs", self.epochs, 1)
        check_range("pretrain.learning_rate", self.learning_rate, 1e-9)
        check_range("pretrain.gibbs_steps", self.gibbs_steps, 1)
        check_range("pretrain.masked_share", self.masked_share, 0.05, 0.9)
        check_range("pretrain.unlabelled", self.unlabelled, 0)


@dataclass
class ModelSettings:
    """The `model` keys: the networks, and how training presents samples to them.

    Attributes:
        encoder: The name of a file in `models/encoders`.
        ensemble: "pairwise" for a member for each pair of classes, or "softmax" for one over all.
        hidden: The sizes of the hidden layers, or None for the encoder's default.
        options: The encoder's other keyword arguments.
        committee: Further encoders whose probabilities are averaged with the first's. Each is a
            name, or a mapping with `encoder` and settings of its own.
        whiten: Whether to decorrelate the bands.
        noise: The standard deviation of the noise added to normalised values.
        date_dropout: The share of dates that are hidden.
        shift_days: The largest shift in time.
        balance: From 0, classes as often as they occur, to 1, equally often.
        label_smoothing: The share of each label that is spread over all classes.
    """

    encoder: str = "dbn"
    ensemble: str = "pairwise"
    hidden: list[int] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    committee: list[Any] = field(default_factory=list)
    whiten: bool = True
    noise: float = 0.4
    date_dropout: float = 0.5
    shift_days: int = 16
    balance: float = 0.5
    label_smoothing: float = 0.0

    def __post_init__(self) -> None:
        check_choice("model.ensemble", self.ensemble, ("pairwise", "softmax"))
        if self.hidden is not None and min(self.hidden, default=0) < 1:
            raise InputError(f"model.hidden={self.hidden} must list layer sizes of at least 1.")
        check_range("model.noise", self.noise, 0)
        check_range("model.date_dropout", self.date_dropout, 0, 0.9)
        check_range("model.shift_days", self.shift_days, 0)
        check_range("model.balance", self.balance, 0, 1)
        check_range("model.label_smoothing", self.label_smoothing, 0, 0.5)
        for entry in self.committee:
            self._entry_settings(entry)

    def committee_settings(self) -> list["ModelSettings"]:
        """Return the settings of each network: those of `encoder`, then of each further one."""
        return [self, *map(self._entry_settings, self.committee)]

    def _entry_settings(self, entry: object) -> "ModelSettings":
        """Return the settings of one entry of `committee`, or refuse it."""
        overrides = entry if isinstance(entry, dict) else {"encoder": entry}
        are_keys_valid = all(
            isinstance(value, _COMMITTEE_KEY_TYPES.get(key, ())) for key, value in overrides.items()
        )
        if "encoder" not in overrides or not are_keys_valid:
            raise InputError(
                f"model.committee has {entry}. Give an encoder's name, or a mapping with encoder "
                "and any of options, noise, date_dropout and shift_days."
            )
        if overrides["encoder"] != self.encoder:
            # Layer sizes and options are inherited only by an encoder of the same kind.
            overrides = {"hidden": None, "options": {}, **overrides}
        return replace(self, committee=[], **overrides)


@dataclass
class TrainerSettings:
    """The `trainer` keys: supervised training, and its validation split.

    Attributes:
        max_epochs: For each classifier.
        patience: The epochs without improvement after which training ends; None for never.
        refit_epochs: Further epochs on all samples, after the held-out figures are taken.
        batch_size: For each member, shared among the processes.
        learning_rate, weight_decay: For AdamW.
        validation_share: The share of each class that is held out.
        split: Whether to hold out square cells ("block") or single places ("group").
        calibrate: Whether to fit a temperature on the validation split.
        devices: The processes for DDP, or -1 for all GPUs.
        mixed_precision: Whether to train in 16 bits on a GPU.
    """

    max_epochs: int = 60
    patience: int | None = 10
    refit_epochs: int = 0
    batch_size: int = 128
    learning_rate: float = 0.003
    weight_decay: float = 0.01
    validation_share: float = 0.15
    split: str = "block"
    calibrate: bool = True
    devices: int = 1
    mixed_precision: bool = False

    def __post_init__(self) -> None:
        check_range("trainer.max_epochs", self.max_epochs, 1)
        check_range("trainer.patience", self.patience, 1)
        check_range("trainer.batch_size", self.batch_size, 2)
        check_range("trainer.refit_epochs", self.refit_epochs, 0)
        check_range("trainer.learning_rate", self.learning_rate, 1e-9)
        check_range("trainer.weight_decay", self.weight_decay, 0)
        check_range("trainer.validation_share", self.validation_share, 0.01, 0.5)
        check_choice("trainer.split", self.split, ("block", "group"))
        if self.devices != -1:
            check_range("trainer.devices", self.devices, 1, 64)


@dataclass
class StageSwitch:
    """The keys of a stage that can only be switched on or off."""

    enabled: bool = True


@dataclass
class HmmSettings:
    """The `hmm` keys: the hidden Markov model across years.

    Attributes:
        enabled: Whether to decode the years with an HMM.
        path: An hmm.json to use as it is.
        fit: Forces or forbids tuning on votes. With None, an HMM is tuned once.
        method: "baum_welch" or "gradient".
        iterations: The most epochs of tuning.
        stay: The prior probability that a class lasts another year.
        accuracy: The prior probability that a vote is right.
        anchor: The weight of the starting emissions against the votes. With None it is 3 if they
            were measured against labels, and otherwise 0.
    """

    enabled: bool = True
    path: str | None = None
    fit: bool | None = None
    method: str = "baum_welch"
    iterations: int = 50
    stay: float = 0.9
    accuracy: float = 0.9
    anchor: float | None = None

    def __post_init__(self) -> None:
        check_choice("hmm.method", self.method, ("baum_welch", "gradient"))
        check_range("hmm.iterations", self.iterations, 1)
        check_range("hmm.stay", self.stay, 0.01, 0.9999)
        check_range("hmm.accuracy", self.accuracy, 0.51, 0.9999)
        check_range("hmm.anchor", self.anchor, 0)
        if self.path and (self.fit or not self.enabled):
            raise InputError(
                "hmm.path is used as it is, which rules out hmm.fit=true and hmm.enabled=false. "
                "Leave one of them out."
            )


@dataclass
class CrfSettings:
    """The `crf` keys: the conditional random field that can stand in for the HMM.

    Attributes:
        enabled: Forces or forbids a CRF. With None, the other keys decide.
        end_to_end: Whether to train the ensemble through the CRF too.
        epochs, learning_rate: Of its training with Adam.
        label_error: The probability that a label is wrong.
        forbidden: The changes that cannot happen, each written FROM:TO.
        neighbourhood: In prediction, the weight of the eight pixels around.
        iterations: The rounds of that mean-field update.
    """

    enabled: bool | None = None
    end_to_end: bool = False
    epochs: int = 15
    learning_rate: float = 0.05
    label_error: float = 0.05
    forbidden: list[str] = field(default_factory=list)
    neighbourhood: float = 0.0
    iterations: int = 3

    def __post_init__(self) -> None:
        check_range("crf.epochs", self.epochs, 1)
        check_range("crf.learning_rate", self.learning_rate, 1e-9)
        check_range("crf.label_error", self.label_error, 1e-9, 0.45)
        check_range("crf.neighbourhood", self.neighbourhood, 0, 100)
        check_range("crf.iterations", self.iterations, 1, 50)
        for change in self.forbidden:
            if ":" not in change:
                raise InputError(
                    f"crf.forbidden has {change}. Write each change as FROM:TO, such as "
                    "plantation:forest."
                )

    @property
    def in_use(self) -> bool:
        """Whether any key asks for a CRF, unless `enabled` says otherwise."""
        if self.enabled is not None:
            return self.enabled
        return bool(self.end_to_end or self.forbidden or self.neighbourhood)


@dataclass
class HistorySettings:
    """The `history` keys: the model that dates clearings and plantings, in place of the HMM.

    Attributes:
        enabled: Whether to decode histories. A CRF, `hmm.path` and `hmm.enabled=false` come first.
        forest: The classes that are natural forest. By default, their names tell.
        epochs: Of its tuning.
        neighbourhood: In prediction from imagery, the weight of the eight pixels around.
    """

    enabled: bool = True
    forest: list[str] | None = None
    epochs: int = 10
    neighbourhood: float = 1.5

    def __post_init__(self) -> None:
        check_range("history.epochs", self.epochs, 1)
        check_range("history.neighbourhood", self.neighbourhood, 0, 100)


@dataclass
class TrainingConfig(RuntimeSettings):
    """All the settings that decide how a model is trained, in a group for each stage."""

    model: ModelSettings = field(default_factory=ModelSettings)
    pretrain: PretrainSettings = field(default_factory=PretrainSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    filter: StageSwitch = field(default_factory=StageSwitch)
    hmm: HmmSettings = field(default_factory=HmmSettings)
    crf: CrfSettings = field(default_factory=CrfSettings)
    history: HistorySettings = field(default_factory=HistorySettings)
    species: StageSwitch = field(default_factory=StageSwitch)
