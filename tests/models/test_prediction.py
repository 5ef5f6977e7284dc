import pytest
import torch

from palmap.models.classifier import Classifier
from palmap.models.encoders import EncoderSpec
from palmap.models.prediction import Predictor
from palmap.models.series import Series


def untrained(encoders, classes, pairwise):
    """Return a classifier whose members disagree, and series for it."""
    torch.manual_seed(classes)
    specs = [EncoderSpec(name, {"hidden": [16, 8]}) for name in encoders]
    classifier = Classifier(specs, range(0, 365, 16), 3, classes, pairwise).requires_grad_(False)
    for name, weight in classifier.named_parameters():
        weight.copy_(
            (weight - weight.mean(-1, True)) * 5
            if weight.dim() > 1
            else weight * ("heads" not in name)
        )
    return classifier.eval(), Series(torch.randn(900, 23, 3), torch.rand(900, 23) < 0.6)


@pytest.mark.parametrize("classes", [3, 4, 7])
def test_the_knockout_gives_the_votes_of_the_whole_ensemble(classes):
    classifier, series = untrained(["dbn"], classes, pairwise=True)
    rows, whole = torch.randperm(900)[:700], classifier(series)
    assert len(whole.vote.unique()) == classes + 1
    guesses = torch.tensor([*range(classes), 255])[torch.randint(classes + 1, (700,))]
    shuffled = torch.randperm(classes).tolist()
    for order, likely in ((range(classes), None), (shuffled, None), (shuffled, guesses)):
        found = Predictor(classifier).vote(series, rows, list(order), likely)
        assert torch.equal(found.vote, whole.vote[rows]) and torch.equal(
            found.best, whole.best[rows]
        )


def test_a_right_guess_costs_one_network_for_each_other_class(monkeypatch):
    classifier, series = untrained(["dbn"], 3, pairwise=True)
    votes, (network,), asked = classifier(series).vote, classifier.committee(), []
    rows, run = torch.nonzero(votes < 3)[:, 0], network.ready
    monkeypatch.setattr(
        network, "ready", lambda m: lambda s, r: asked.append(len(r)) or run(m)(s, r)
    )
    Predictor(classifier).vote(series, rows, [0, 1, 2], votes[rows])
    assert sum(asked) == 2 * len(rows)


@pytest.mark.parametrize("pairwise", [True, False])
@pytest.mark.parametrize("encoders", [["dbn"], ["ltae", "tempcnn", "dbn"]], ids="+".join)
def test_a_pixels_probabilities_depend_on_no_other_pixel(encoders, pairwise):
    classifier, series = untrained(encoders, 5, pairwise)
    every = Predictor(classifier).decide(series, torch.arange(900)).probabilities
    torch.testing.assert_close(every, classifier(series).probabilities, atol=1e-4, rtol=0)
    for count in (1, 17, 500):
        rows = torch.randperm(900)[:count]
        assert torch.equal(Predictor(classifier).decide(series, rows).probabilities, every[:, rows])
        voted = Predictor(classifier).vote(series, rows)
        assert torch.equal(voted.best, Predictor(classifier).decide(series, rows).best)
