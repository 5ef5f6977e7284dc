"""The settings of each stage. docs/configuration.md describes every key."""

from dataclasses import dataclass, field

from palmap.core.errors import InputError, check_choice, check_range


@dataclass
class PretrainSettings:
    enabled: bool = True
    epochs: int = 10
    learning_rate: float = 0.002
    gibbs_steps: int = 1
    unlabelled: int = 20_000

    def __post_init__(self) -> None:
        check_range("pretrain.epochs", self.epochs, 1)
        check_range("pretrain.learning_rate", self.learning_rate, 1e-9)
        check_range("pretrain.gibbs_steps", self.gibbs_steps, 1)
        check_range("pretrain.unlabelled", self.unlabelled, 0)


@dataclass
class ModelSettings:
    ensemble: str = "pairwise"
    hidden: list[int] = field(default_factory=lambda: [158, 64, 20])
    whiten: bool = True
    noise: float = 0.4
    date_dropout: float = 0.5
    shift_days: int = 16
    balance: float = 0.5

    def __post_init__(self) -> None:
        check_choice("model.ensemble", self.ensemble, ("pairwise", "softmax"))
        if min(self.hidden, default=0) < 1:
            raise InputError(f"model.hidden={self.hidden} must list layer sizes of at least 1.")
        check_range("model.noise", self.noise, 0)
        check_range("model.date_dropout", self.date_dropout, 0, 0.9)
        check_range("model.shift_days", self.shift_days, 0)
        check_range("model.balance", self.balance, 0, 1)


@dataclass
class TrainerSettings:
    max_epochs: int = 60
    patience: int = 10
    batch_size: int = 128
    learning_rate: float = 0.003
    weight_decay: float = 0.01
    validation_share: float = 0.15

    def __post_init__(self) -> None:
        check_range("trainer.max_epochs", self.max_epochs, 1)
        check_range("trainer.patience", self.patience, 1)
        check_range("trainer.batch_size", self.batch_size, 1)
        check_range("trainer.learning_rate", self.learning_rate, 1e-9)
        check_range("trainer.weight_decay", self.weight_decay, 0)
        check_range("trainer.validation_share", self.validation_share, 0.01, 0.5)


@dataclass
class Switch:
    enabled: bool = True


@dataclass
class HmmSettings:
    enabled: bool = True
    path: str | None = None
    fit: bool | None = None
    iterations: int = 50
    stay: float = 0.9
    accuracy: float = 0.9
    anchor: float | None = None

    def __post_init__(self) -> None:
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
class SieveSettings:
    enabled: bool = True
    min_pixels: int | None = None
    min_ha: float | None = None
    classes: list[str] | None = None
    connectivity: int = 8
    keep_growing: bool = False

    def __post_init__(self) -> None:
        check_range("sieve.min_pixels", self.min_pixels, 0)
        check_range("sieve.min_ha", self.min_ha, 0)
        check_choice("sieve.connectivity", self.connectivity, (4, 8))
        if self.min_pixels is not None and self.min_ha is not None:
            raise InputError("Both sieve.min_pixels and sieve.min_ha are set. Give one of them.")

    @property
    def threshold(self) -> float:
        """The smallest patch kept: in hectares if `min_ha` is set, else in pixels."""
        if not self.enabled:
            return 0
        if self.min_ha is not None:
            return self.min_ha
        return 30 if self.min_pixels is None else self.min_pixels


@dataclass
class Recipe:
    """Everything that decides how a model is trained."""

    seed: int = 0
    device: str = "auto"
    model: ModelSettings = field(default_factory=ModelSettings)
    pretrain: PretrainSettings = field(default_factory=PretrainSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    filter: Switch = field(default_factory=Switch)
    hmm: HmmSettings = field(default_factory=HmmSettings)
    species: Switch = field(default_factory=Switch)

    def __post_init__(self) -> None:
        check_range("seed", self.seed, 0, 2**32 - 1)
        check_choice("device", self.device, ("auto", "cpu", "cuda"))
