"""The base class of the Lightning modules."""

import pytorch_lightning as pl


class StageModule(pl.LightningModule):
    """The Lightning module of one stage of training.

    A stopped run resumes from the module's `state_dict`, so all that training changes belongs in
    it, and its names are those of the saved files.

    `training_step` returns a dict. The epoch's mean of each entry but "loss" is logged, because
    `self.log` on every step would take longer than the step itself, with networks this small.

    Attributes:
        learning_rate_key: The setting that the user is told to lower if training diverges.
        allows_mixed_precision: Whether the stage may run in half precision.
    """

    learning_rate_key = "trainer.learning_rate"
    allows_mixed_precision = False

    def end_epoch(self) -> dict[str, float]:
        """Close an epoch after its validation, and return more metrics to log."""
        return {}
