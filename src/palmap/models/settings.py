"""The settings of each stage. docs/configuration.md describes every key."""

from dataclasses import dataclass, field, replace
from typing import Any

from palmap.core.errors import InputError, check_choice, check_range
from palmap.core.settings import RuntimeSettings

# What a member of a committee may set for itself, and of which type.
_OWN: dict[str, type | tuple[type, ...]] = {
    "encoder": str,
    "options": dict,
    "noise": (int, float),
    "date_dropout": (int, float),
    "shift_days": int,
}


@dataclass
class PretrainSettings:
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
            self._member(entry)

    def members(self) -> list["ModelSettings"]:
        """Return the settings of `encoder`, and of each further member of its committee."""
        return [self, *map(self._member, self.committee)]

    def _member(self, entry: object) -> "ModelSettings":
        own = entry if isinstance(entry, dict) else {"encoder": entry}
        if "encoder" not in own or any(not isinstance(own[k], _OWN.get(k, ())) for k in own):
            raise InputError(
                f"model.committee has {entry}. Give an encoder's name, or a mapping with encoder "
                "and any of options, noise, date_dropout and shift_days."
            )
        other: dict[str, Any] = {"hidden": None, "options": {}}
        return replace(
            self, committee=[], **(other if own["encoder"] != self.encoder else {}) | own
        )


@dataclass
class TrainerSettings:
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
    enabled: bool = True


@dataclass
class HmmSettings:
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
        if malformed := [change for change in self.forbidden if ":" not in change]:
            raise InputError(
                f"crf.forbidden has {malformed[0]}. Write each change as FROM:TO, such as "
                "plantation:forest."
            )

    @property
    def in_use(self) -> bool:
        """Whether any key asks for a CRF, unless `enabled` says otherwise."""
        asked = self.end_to_end or self.forbidden or self.neighbourhood
        return bool(asked) if self.enabled is None else self.enabled


@dataclass
class TrainingConfig(RuntimeSettings):
    """Everything that decides how a model is trained."""

    model: ModelSettings = field(default_factory=ModelSettings)
    pretrain: PretrainSettings = field(default_factory=PretrainSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    filter: StageSwitch = field(default_factory=StageSwitch)
    hmm: HmmSettings = field(default_factory=HmmSettings)
    crf: CrfSettings = field(default_factory=CrfSettings)
    species: StageSwitch = field(default_factory=StageSwitch)
