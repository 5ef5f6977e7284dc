import torch

from palmap.core.calendar import Calendar
from palmap.core.legend import Legend
from palmap.models.encoders import EncoderSpec
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings
from palmap.training.stage_trainer import StageTrainer
from palmap.training.stages.pretraining import pretrain, train_rbm_stack


def test_every_member_of_every_classifier_starts_from_the_stacks_features():
    torch.manual_seed(0)
    series = Series(torch.randn(50, 3, 2), torch.ones(50, 3).bool())
    legend = Legend(tuple("abc"), "a", species=tuple("xy"))
    specs = [EncoderSpec("dbn", {"hidden": [5, 3]})]
    model = Palm(["red", "nir"], Calendar(1, (0, 9, 18)), legend, specs, pairwise=True)
    settings = PretrainSettings(epochs=1)
    trainer = StageTrainer(torch.device("cpu"))
    pretrain(model, series, settings, trainer)

    inputs = series.values.flatten(1)
    first_rbm, second_rbm = train_rbm_stack(inputs, [5, 3], settings, trainer)
    assert first_rbm.gaussian and not second_rbm.gaussian
    for network in (model.ensemble.networks[0], model.species.networks[0]):
        expected = network.weights[-1] @ second_rbm(first_rbm(inputs)).T
        torch.testing.assert_close(network(series), expected)
        batch_for_each_member = series[torch.arange(50).expand(len(expected), -1)]
        torch.testing.assert_close(network(batch_for_each_member), expected)
