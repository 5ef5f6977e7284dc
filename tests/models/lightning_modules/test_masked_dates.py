import pytest
import torch

from palmap.models.lightning_modules.masked_dates import MaskedDates, hide_dates
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings
from palmap.training.data_modules.batches import Batches
from palmap.training.stage_trainer import StageTrainer
from tests.models.builders import DAYS, blank_model, wave_series


def test_nothing_of_a_hidden_date_shows():
    valid = wave_series().valid
    slots = torch.arange(len(DAYS)).float().expand(len(valid), -1)
    masked = hide_dates(Series(slots[:, :, None], valid), 0.3)
    source_slots = masked.values[:, :, 0].long()
    assert masked.valid.gather(1, source_slots).all()
    assert not (masked.valid & ~valid).any()
    assert masked.valid.sum() / valid.sum() == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("name", ["tempcnn", "ltae"])
def test_pretraining_learns_to_fill_hidden_dates(name, precision):
    series = wave_series()
    model = blank_model(name, classes="xy", hidden=[16, 16], dropout=0)
    module = MaskedDates(model, 0, PretrainSettings(learning_rate=0.02))
    trainer = StageTrainer(torch.device("cpu"), precision=precision)
    trainer.fit("masked", module, 4, Batches(lambda: series[:64], 20))
    # Guessing the mean would give 0.25.
    assert trainer.curves[-1]["masked/reconstruction_error"] < 0.05
