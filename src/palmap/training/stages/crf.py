"""Trains the CRF on histories: the years of places that are labelled in at least one of them."""

from palmap.models.crf import Crf
from palmap.models.lightning_modules.crf import CRF, NETWORK_RATE_SHARE, require_gradient
from palmap.models.palm import Palm
from palmap.training.data_modules.records import require_histories
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer


def add_crf(model: Palm, data: SeriesDataModule) -> None:
    """Give the model an untrained CRF, or refuse one that could not be trained, before any work."""
    settings = data.settings
    model.crf = Crf(len(model.legend.classes), settings.hmm.stay)
    model.crf.forbid(settings.crf.forbidden, model.legend.classes)
    if settings.crf.end_to_end:
        require_gradient(model)
    require_histories(data.training_set.histories(), "there are none")


def train_crf(
    model: Palm, data: SeriesDataModule, trainer: StageTrainer, end_to_end: bool = False
) -> None:
    """Train a model's CRF in place.

    Args:
        model: Its classifiers are trained.
        data: Has the histories, and the `crf` keys.
        trainer: Runs the stage.
        end_to_end: Whether the ensemble is trained with it in this stage.
    """
    settings = data.settings
    is_trained_already = settings.crf.end_to_end and not end_to_end
    if is_trained_already and not len(data.crf_histories(end_to_end=False)):
        return
    module = CRF(
        model,
        end_to_end=end_to_end,
        label_error=settings.crf.label_error,
        learning_rate=settings.crf.learning_rate,
        network_learning_rate=NETWORK_RATE_SHARE * settings.trainer.learning_rate,
    )
    trainer.fit("crf_end_to_end" if end_to_end else "crf", module, settings.crf.epochs, data)
