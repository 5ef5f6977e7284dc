import torch

from palmap.models.checkpoint import load_model
from tests.builders import palmap


def test_fine_tuning_starts_from_the_saved_model_also_with_other_classes(model, series, tmp_path):
    """The model knows plantation, forest and other. At this rate, nothing is learnt anew."""
    inputs = f"data.path={series}", f"checkpoint={model}"
    legend = "legend.classes.Other=[grass]", "legend.classes.forest=[forest]", "legend.rest=palms"
    training = "trainer.learning_rate=1e-9", "trainer.max_epochs=1", "model=tempcnn"
    assert palmap("train", *inputs, *legend, *training, f"out={tmp_path}") == 0
    old = load_model(model)
    new = load_model(tmp_path)
    assert new.specs == old.specs
    assert torch.equal(new.features.whitening, old.features.whitening)
    assert "rbm" not in (tmp_path / "logs/metrics.csv").read_text()

    # The same two classes are the new model's first pair and the old one's last, in reverse.
    assert new.legend.classes[:2] == ("Other", "forest")
    assert old.legend.classes[1:] == ("forest", "other")
    *old_encoder, old_weight, old_bias = old.ensemble.networks[0].tensors_of(2)
    expected = [*old_encoder, old_weight.flip(0), old_bias.flip(0)]
    torch.testing.assert_close(new.ensemble.networks[0].tensors_of(0), expected)


def test_fine_tuning_refuses_other_bands_and_another_scale(model, series, refused):
    command = "train", f"data.path={series}", f"checkpoint={model}"
    assert "the checkpoint has ['red', 'nir']" in refused(*command, "data.bands=red")
    assert "another scale" in refused(*command, "data.scale=10000")
