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


@pytest.mark.parametrize("class_count", [2, 3, 5])
def test_the_knockouts_probabilities_are_the_winners_odds_in_any_order(class_count):
    classifier, series = random_classifier(["dbn"], class_count, pairwise=True)
    classifier.temperature.fill_(1.7)
    logits = classifier.networks[0](series)
    log_odds = torch.zeros(class_count, class_count, 900)  # of the second class against the first
    first, second = classifier.member_classes.T
    log_odds[first, second] = logits[:, 1] - logits[:, 0]
    log_odds -= log_odds.transpose(0, 1).clone()
    decision = Predictor(classifier).vote(series, torch.arange(900))
    against_winner = log_odds[decision.best, :, torch.arange(900)].T
    beats_all = (against_winner <= 0).all(dim=0)
    expected = (against_winner / 1.7).softmax(dim=0)
    torch.testing.assert_close(
        decision.probabilities[:, beats_all], expected[:, beats_all], atol=1e-4, rtol=0
    )
    rows = torch.randperm(900)[:333]
    reordered = Predictor(classifier).vote(series, rows, range(class_count)[::-1])
    assert torch.equal(reordered.probabilities, decision.probabilities[:, rows])
