"""Trains the spatial decoder on the patches around the ensemble's samples."""

import logging

import torch

from palmap.models.lightning_modules.utae import UTAE
from palmap.models.palm import Palm
from palmap.training.data_modules.batches import Batches
from palmap.training.data_modules.patches import PatchDataModule
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.data_modules.surroundings import LabelledPatches
from palmap.training.stage_trainer import StageTrainer

log = logging.getLogger(__name__)

_EPOCH_STEPS = 40
_BATCH_PIXELS = 2**14  # with the halos
_WEIGHT_DECAY = 0.05


def train_spatial(model: Palm, data: SeriesDataModule, epochs: int, trainer: StageTrainer) -> None:
    """Train a model's spatial decoder in place, and give it one first if it has none.

    Args:
        model: Its ensemble is trained.
        data: Has the samples, the imagery around them, and the `spatial` keys.
        epochs: The most to train for.
        trainer: Runs the stage.
    """
    assert data.surroundings is not None
    settings = data.settings
    task = data.tasks["ensemble"]
    training_classes = task.classes[~torch.tensor(task.held_out)]
    class_sizes = training_classes.bincount(minlength=len(model.legend.classes)).clamp(min=1)
    trainer.reseed("spatial")
    module = UTAE(
        model,
        end_to_end=settings.spatial.end_to_end,
        width=settings.spatial.width,
        dilations=settings.spatial.dilations,
        learning_rate=settings.spatial.learning_rate,
        weight_decay=_WEIGHT_DECAY,
        class_weights=(class_sizes.float() ** -settings.model.balance).tolist(),
        patience=settings.trainer.patience,
    )
    as_features = not settings.spatial.end_to_end
    memory_bytes = settings.memory_bytes // 2
    patches = LabelledPatches(data.surroundings, model, task, as_features, memory_bytes)
    if patches.is_streamed:
        log.info("The patches exceed half of `memory`, and some are read again in every epoch")

    processes = trainer.processes
    batch_size = processes.share_of_batch(_BATCH_PIXELS // patches.edge**2)
    training = patches.keys(for_validation=False)
    validation = patches.keys(for_validation=True) if task.can_validate() else []
    patch_data = PatchDataModule(
        patches,
        Batches(lambda: training[torch.randint(len(training), ())], _EPOCH_STEPS * batch_size),
        dict(enumerate(model.legend.classes)),
        # Lightning needs a batch in every process, or in none.
        val_sampler=validation[processes.rank :: processes.size] or validation or None,
        batch_size=batch_size,
    )
    trainer.fit("spatial", module, epochs, patch_data, bool(validation))
