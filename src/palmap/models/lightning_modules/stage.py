"""The base classes of the Lightning modules."""

import logging
import os
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from palmap.core.errors import InputError
from palmap.models.checkpoint import save_model
from palmap.models.palm import Palm
from palmap.models.trainer_settings import check_precision

log = logging.getLogger(__name__)


class StageModule(pl.LightningModule):
    """The Lightning module of one stage of training.

    A stopped run resumes from the module's `state_dict`, so all that training changes belongs in
    it, and its names are those of the saved files.

    Args:
        metric_names: What `training_step` passes to `track`. Their means are logged once an epoch,
            because `self.log` on every step would take as long as the step of a small network.

    Attributes:
        learning_rate_key: The setting that the user is told to lower if training diverges.
        allows_mixed_precision: Whether `train` may run the stage in half precision.
        follows_gradient: Whether gradients can be clipped and accumulated.
    """

    learning_rate_key = "trainer.learning_rate"
    allows_mixed_precision = False
    follows_gradient = True

    def __init__(self, metric_names: Sequence[str]) -> None:
        super().__init__()
        self.epoch_means = nn.ModuleDict(
            {name: MeanMetric(nan_strategy="disable") for name in metric_names}
        )

    def track(self, name: str, value: Tensor) -> None:
        """Count one step's value towards the epoch's mean."""
        self.get_submodule(f"epoch_means.{name}").update(value.detach())  # type: ignore[operator]

    def setup(self, stage: str) -> None:
        check_precision(self.trainer.precision)

    def validation_step(self, *args: object, **kwargs: object) -> None:
        """Do nothing. A stage that does not validate is given no batches for it."""

    def on_train_epoch_end(self) -> None:
        for name, metric in self.epoch_means.items():
            assert isinstance(metric, MeanMetric)
            self.log(name, metric, prog_bar=True)

    def update_model(self) -> None:
        """Write what has been learnt into the model, unless the module trains that in place."""

    def adam(self, learning_rate: float, weight_decay: float = 0.0) -> torch.optim.Optimizer:
        """Return AdamW on the parameters that have a gradient."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        # Lightning cannot clip for the fused optimiser under mixed precision.
        fused = not self.trainer.gradient_clip_val
        return torch.optim.AdamW(parameters, learning_rate, weight_decay=weight_decay, fused=fused)


class PartModule(StageModule):
    """A Lightning module that trains one part of a palmap model.

    Args:
        model: The whole model. It is no submodule, so a checkpoint holds only the part.
        metric_names: As for `StageModule`.
    """

    model: Palm

    def __init__(self, model: Palm, metric_names: Sequence[str]) -> None:
        super().__init__(metric_names)
        object.__setattr__(self, "model", model)

    def on_fit_end(self) -> None:
        self.update_model()
        # Lightning has moved the part to the CPU, wherever the rest of the model is.
        self.model.to(self.model.device).requires_grad_(False).eval()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Save the whole model as it is now, in a new folder that `palmap predict` can take."""
        folder = Path(folder).expanduser()
        if self._trainer is not None and not self.trainer.is_global_zero:
            return
        if folder.exists() and (folder.is_file() or any(folder.iterdir())):
            raise InputError(f"{folder} exists already. Save the model in a new or empty folder.")
        self.update_model()
        save_model(_without_untrained(self.model), folder)


def _without_untrained(model: Palm) -> Palm:
    """Return a model without a filter or a species classifier whose votes would be random."""
    if "ensemble" in model.untrained:
        log.warning("The ensemble is not trained, so the model is only fit for `train checkpoint=`")
    trimmed = deepcopy(model)
    for name, legend_keys in (("filter", {"bare_soil": None}), ("species", {"species": ()})):
        if name in model.untrained:
            log.warning('The classifier "%s" is not trained, and is left out of the model', name)
            setattr(trimmed, name, None)
            trimmed.legend = replace(trimmed.legend, **legend_keys)
    return trimmed
