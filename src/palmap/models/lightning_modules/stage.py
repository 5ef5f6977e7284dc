"""The base class of the Lightning modules."""

import pytorch_lightning as pl


class StageModule(pl.LightningModule):
    """A step of training. All that changes in it belongs in its `state_dict`, for resuming.

    The epoch's mean of what `training_step` returns beside the loss is logged. `self.log` on every
    step would take longer than the step itself, with networks this small.

    Attributes:
        rate_key: The setting to lower if the loss stops being a number.
        mixed_precision: Whether it may run in half precision.
    """

    rate_key = "trainer.learning_rate"
    mixed_precision = False

    def end_epoch(self) -> dict[str, float]:
        """Close an epoch after its validation, and return more figures to log."""
        return {}
