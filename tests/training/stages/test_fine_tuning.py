import numpy as np
import pandas as pd
import torch

from palmap.core.calendar import Calendar
from palmap.core.samples import Samples
from palmap.models.encoders.dbn import Dbn
from palmap.models.preprocessor import Preprocessor
from palmap.models.settings import TrainerSettings, TrainingConfig
from palmap.models.voting import class_pairs
from palmap.training.series_store import SeriesStore
from palmap.training.stage_trainer import StageTrainer
from palmap.training.stages.fine_tuning import LabelledSeries, fine_tune


def fine_tuned_weights(epochs, precision="32-true"):
    """Return the first layer of a pairwise ensemble of three classes.

    Validation contradicts training between classes 0 and 1, and agrees with it elsewhere.
    """
    classes = torch.arange(300) % 3
    held_out = torch.arange(300) >= 240
    apparent_classes = torch.where(held_out & (classes < 2), 1 - classes, classes)
    values = torch.tensor([[1.0, 1], [-1, 1], [0, -1]])[apparent_classes].T[None].numpy()
    samples = Samples(values, np.arange(1), ("a", "b"), pd.DataFrame(index=range(300)))
    store = SeriesStore(Preprocessor("ab", Calendar(1, (0,))), samples, 2**20)
    labelled = LabelledSeries(store, classes, held_out)

    torch.manual_seed(0)
    network = Dbn([0], bands=2, members=3, outputs=2, hidden=[4])
    settings = TrainingConfig(trainer=TrainerSettings(learning_rate=0.03))
    trainer = StageTrainer(torch.device("cpu"), precision=precision)
    fine_tune("test", network, class_pairs(3), labelled, epochs, settings, trainer)
    return network.weights[0]


def test_each_member_stops_at_its_own_best_epoch():
    is_unchanged = fine_tuned_weights(epochs=1) == fine_tuned_weights(epochs=3)
    assert is_unchanged.flatten(1).all(dim=1).tolist() == [True, False, False]


def test_mixed_precision_learns_nearly_the_same():
    difference = fine_tuned_weights(2) - fine_tuned_weights(2, precision="bf16-mixed")
    assert 0 < difference.abs().max() < 0.05
