"""Trains a PALM model. Start at `model_training.train_model`, which lists the stages in order.

Each stage has a module in `stages`, takes its batches from one of the `data_modules`, and runs
through the `StageTrainer`. The other modules serve all stages: DDP, resuming, tracking, evaluation
and sweeps.

The two data modules are public. They are imported on first use, as they bring Lightning.
"""

from palmap.core.lazy_imports import lazy_attributes

_PUBLIC = {
    "PatchDataModule": "palmap.training.data_modules.patches",
    "SeriesDataModule": "palmap.training.data_modules.series",
}
__all__ = list(_PUBLIC)
__getattr__ = lazy_attributes(__name__, _PUBLIC)
