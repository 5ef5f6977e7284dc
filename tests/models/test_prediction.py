import pytest
import torch

from palmap.core.maps import MISSING
from palmap.models.classifier import Classifier
from palmap.models.encoders import EncoderSpec
from palmap.models.prediction import Predictor
from palmap.models.series import Series


def random_classifier(encoders, class_count, pairwise):
    """Return a classifier whose members disagree, and 900 series for it."""
    torch.manual_seed(class_count)
    specs = [EncoderSpec(name, {"hidden": [16, 8]}) for name in encoders]
    classifier = Classifier(specs, range(0, 365, 16), 3, class_count, pairwise)
    for name, parameter in classifier.requires_grad_(False).named_parameters():
        if parameter.dim() > 1:
            parameter.copy_((parameter - parameter.mean(-1, keepdim=True)) * 5)
        elif "heads" in name:
            parameter.zero_()
    return classifier.eval(), Series(torch.randn(900, 23, 3), torch.rand(900, 23) < 0.6)


@pytest.mark.parametrize("class_count", [3, 4, 7])
def test_the_knockout_gives_the_votes_of_the_whole_ensemble(class_count):
    classifier, series = random_classifier(["dbn"], class_count, pairwise=True)
    rows = torch.randperm(900)[:700]
    expected = classifier(series)
    assert len(expected.vote.unique()) == class_count + 1
    in_order = list(range(class_count))
    guesses = torch.tensor([*in_order, MISSING])[torch.randint(class_count + 1, (700,))]
    shuffled = torch.randperm(class_count).tolist()
    for class_order, likely_classes in ((in_order, None), (shuffled, None), (shuffled, guesses)):
        decision = Predictor(classifier).vote(series, rows, class_order, likely_classes)
        assert torch.equal(decision.vote, expected.vote[rows])
        assert torch.equal(decision.best, expected.best[rows])


def test_a_right_guess_costs_one_network_for_each_other_class(monkeypatch):
    classifier, series = random_classifier(["dbn"], 3, pairwise=True)
    votes = classifier(series).vote
    decided_rows = torch.nonzero(votes < 3)[:, 0]
    (network,) = classifier.committee()
    ready = network.ready
    row_counts = []

    def counting_ready(member):
        def predict(series, rows):
            row_counts.append(len(rows))
            return ready(member)(series, rows)

        return predict

    monkeypatch.setattr(network, "ready", counting_ready)
    Predictor(classifier).vote(series, decided_rows, [0, 1, 2], votes[decided_rows])
    assert sum(row_counts) == 2 * len(decided_rows)


@pytest.mark.parametrize("pairwise", [True, False])
@pytest.mark.parametrize("encoders", [["dbn"], ["ltae", "tempcnn", "dbn"]], ids="+".join)
def test_a_pixels_probabilities_depend_on_no_other_pixel(encoders, pairwise):
    classifier, series = random_classifier(encoders, 5, pairwise)
    probabilities = Predictor(classifier).decide(series, torch.arange(900)).probabilities
    torch.testing.assert_close(probabilities, classifier(series).probabilities, atol=1e-4, rtol=0)
    for count in (1, 17, 500):
        rows = torch.randperm(900)[:count]
        decision = Predictor(classifier).decide(series, rows)
        assert torch.equal(decision.probabilities, probabilities[:, rows])
        assert torch.equal(Predictor(classifier).vote(series, rows).best, decision.best)
