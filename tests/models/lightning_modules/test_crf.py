import torch

from palmap.core.maps import MISSING
from palmap.models import CRF
from palmap.models.lightning_modules.crf import LabelledYears
from tests.models.builders import blank_model, plain_trainer

PLACES = 4000


def test_labels_of_three_years_in_eight_teach_the_rates_of_change():
    transition = torch.tensor([[0.8, 0.2], [0.03, 0.97]])
    truth = [torch.zeros(PLACES).long()]
    for _ in range(7):
        truth.append(torch.multinomial(transition[truth[-1]], 1)[:, 0])
    truth = torch.stack(truth)
    log_odds = 2 * (2.0 * truth - 1 + torch.randn(truth.shape)).flatten()
    probabilities = torch.stack([-log_odds, log_odds]).mul(2).softmax(dim=0)  # four times too sure
    labels = torch.full_like(truth, MISSING)
    labels[[0, 3, 7]] = truth[[0, 3, 7]]
    rows = torch.arange(truth.numel()).view_as(truth)
    module = CRF(blank_model(classes="xy"), label_error=1e-6)
    crf = module.model.crf

    def accuracy():
        classes, _ = crf.decode(probabilities[:, rows].transpose(0, 1))
        return (classes == truth).float().mean()

    untrained_accuracy = accuracy()
    batch = LabelledYears(rows >= 0, probabilities, labels, PLACES)
    plain_trainer(1).fit(module, iter([batch] * 150))
    assert accuracy() > untrained_accuracy + 0.02
    assert crf.chain.transition[1, 0].exp() < 0.06
    assert crf.chain.initial[0].exp() > 0.95
