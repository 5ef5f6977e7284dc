"""Trains the light U-TAE on patches of time series, in which any pixel may lack a label."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from palmap.models.augmentation import Augmentation
from palmap.models.lightning_modules.weight_averaging import NO_TARGET, AveragingModule
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import ModelSettings, SpatialSettings
from palmap.models.trainer_settings import TrainerSettings

_LABEL_SMOOTHING = 0.05


class PatchBatch(NamedTuple):
    """Square patches of one size, each of one mapping year.

    Attributes:
        is_observed: (patch, y, x) bool, with the halo.
        inputs: The observed pixels, in that order: their series, or their (pixel, feature)
            features if the temporal encoder is not trained.
        classes: (patch, y, x) int64 class indices without the halo; NO_TARGET without a label.
    """

    is_observed: Tensor
    inputs: Series | Tensor
    classes: Tensor


class UTAE(AveragingModule):
    """Trains a model to classify each pixel of imagery together with the pixels around it.

    A batch is a `PatchBatch`. The metrics are those of `FineTuning`.

    Args:
        model: One with a single temporal encoder under a softmax, such as ltae. It gets a spatial
            decoder if it has none.
        end_to_end: Whether to train the temporal encoder too. If not, it must be trained already.
        width, dilations: The channels of a new decoder's convolutions, and the spacing of each.
        learning_rate, weight_decay: For AdamW.
        class_weights: The weight of each class in the loss. By default they are equal.
        patience: If given, the model keeps the weights of the best validation, and training ends
            once there has been no better one for so many.
    """

    learning_rate_key = "spatial.learning_rate"
    class_weights: Tensor

    def __init__(
        self,
        model: Palm,
        *,
        end_to_end: bool = True,
        width: int = SpatialSettings.width,
        dilations: Sequence[int] = tuple(SpatialSettings().dilations),
        learning_rate: float = SpatialSettings.learning_rate,
        weight_decay: float = TrainerSettings.weight_decay,
        class_weights: Sequence[float] | None = None,
        patience: int | None = None,
    ) -> None:
        if model.spatial is None:
            model.add_spatial_decoder(width, dilations)
        assert model.spatial is not None
        parts = nn.ModuleDict({"decoder": model.spatial})
        if end_to_end:
            parts["temporal"] = model.temporal_network()
        class_count = len(model.legend.classes)
        super().__init__(model, parts, 1, class_count, learning_rate, weight_decay, patience)
        self.end_to_end = end_to_end
        self.feature_count = model.temporal_network().feature_count
        self.halo = model.spatial.halo
        weights = torch.tensor(class_weights or [1.0] * class_count)
        self.register_buffer("class_weights", weights, persistent=False)
        features = model.features
        mild = ModelSettings(noise=0.2, date_dropout=0.2, shift_days=0)
        self.augmentation = Augmentation(mild, features.calendar, len(features.bands))

    def forward(self, batch: PatchBatch) -> Tensor:
        """Return the model's (patch, class, y, x) probabilities, without the halo."""
        parts = self.best.eval()
        logits = parts.get_submodule("decoder")(self._features(parts, batch), batch.is_observed)
        return logits.softmax(dim=3).permute(0, 3, 1, 2)

    def update_model(self) -> None:
        if self.updates and self.end_to_end:
            self.model.untrained.discard("ensemble")

    def training_step(self, batch: PatchBatch) -> Tensor:
        if isinstance(batch.inputs, Series):
            batch = batch._replace(inputs=self.augmentation(batch.inputs))
        features = self._features(self.network, batch)
        features, is_observed, classes = _turn_at_random(features, batch.is_observed, batch.classes)
        loss = self._loss(self.network.get_submodule("decoder")(features, is_observed), classes)
        self.track("train_loss", loss)
        if self.end_to_end:
            # A table has no neighbours, so the ensemble's own head must stay good for one pixel.
            own_features = features[:, self.halo : -self.halo, self.halo : -self.halo]
            head = self.network.get_submodule("temporal.heads.0")
            loss = loss + self._loss(head(own_features), classes)
        return loss

    def validation_step(self, batch: PatchBatch) -> None:  # type: ignore[override]
        parts = self.validated_network
        logits = parts.get_submodule("decoder")(self._features(parts, batch), batch.is_observed)
        has_label = batch.classes != NO_TARGET
        logits = logits[has_label].float()
        classes = batch.classes[has_label]
        if len(classes):
            self.member_losses.update(logits.T[None], classes[None], self.class_weights[classes])
            self.validation_scores.update(logits.argmax(dim=1), classes)

    def _features(self, parts: nn.Module, batch: PatchBatch) -> Tensor:
        """Return (patch, y, x, feature) features, with zeros where a pixel is unobserved."""
        observed = batch.inputs
        if isinstance(observed, Series) and len(observed) < 2:  # too few for batch normalisation
            observed = observed.values.new_zeros(len(observed), self.feature_count)
        elif isinstance(observed, Series):
            observed = parts.get_submodule("temporal.encoders.0")(observed.values, observed.valid)
        assert isinstance(observed, Tensor)
        features = observed.new_zeros(*batch.is_observed.shape, observed.shape[1])
        features[batch.is_observed] = observed
        return features

    def _loss(self, logits: Tensor, classes: Tensor) -> Tensor:
        """Return the weighted mean over the labelled pixels, which is 0 if there are none."""
        has_label = classes != NO_TARGET
        labels = classes[has_label]
        losses = cross_entropy(
            logits[has_label], labels, label_smoothing=_LABEL_SMOOTHING, reduction="none"
        )
        weights = self.class_weights[labels]
        return (losses * weights).sum() / weights.sum().clamp(min=torch.finfo().tiny)


def _turn_at_random(*layers: Tensor) -> tuple[Tensor, ...]:
    """Mirror and transpose some (patch, y, x, ...) layers alike, in one of the eight ways."""
    mirrors_rows, mirrors_cols, transposes = (torch.rand(3) < 0.5).tolist()
    axes = [axis for axis, is_mirrored in ((1, mirrors_rows), (2, mirrors_cols)) if is_mirrored]
    return tuple(layer.flip(axes).transpose(1, 1 + transposes) for layer in layers)
