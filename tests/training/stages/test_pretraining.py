import torch

from palmap.training import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer
from palmap.training.stages.pretraining import pretrain
from tests.builders import palmap


def test_every_member_of_every_classifier_starts_from_the_stacks_features(series, monkeypatch):
    legend = {"classes": {"plantation": ["oil palm", "rubber"]}, "rest": "other"}
    data = SeriesDataModule(series, legend=legend)
    data.settings.pretrain.epochs = 1
    model = data.new_model(hidden=[5, 3])
    stack = []
    fit = StageTrainer.fit
    monkeypatch.setattr(
        StageTrainer, "fit", lambda *given: (stack.append(given[2]), fit(*given))[1]
    )
    pretrain(model, data, StageTrainer(torch.device("cpu")))

    inputs = data.unlabelled_series(model)[:50]
    first_rbm, second_rbm = stack
    assert first_rbm.gaussian and not second_rbm.gaussian
    for network in (model.ensemble.networks[0], model.species.networks[0]):
        expected = network.weights[-1] @ second_rbm(first_rbm(inputs.values.flatten(1))).T
        torch.testing.assert_close(network(inputs), expected)
        batch_for_each_member = inputs[torch.arange(50).expand(len(expected), -1)]
        torch.testing.assert_close(network(batch_for_each_member), expected)


def test_networks_of_one_kind_and_two_sizes_are_pretrained_apart(series, tmp_path):
    keys = "model.hidden=[4]", "model.committee=[{encoder:dbn,options:{hidden:[5]}}]"
    epochs = "pretrain.epochs=1", "trainer.max_epochs=1"
    assert palmap("train", f"data.path={series}", *keys, *epochs, f"out={tmp_path}") == 0
    header = (tmp_path / "logs/metrics.csv").read_text().splitlines()[0].split(",")
    assert {"rbm1/epoch", "2/rbm1/epoch"} <= set(header)
