import pytest
import torch
from torchmetrics.functional.classification import multiclass_calibration_error

from palmap.models.calibration import apply_temperature, calibration_error, fit_temperature


@pytest.mark.parametrize("temperature", [0.5, 2.5])
def test_a_known_temperature_is_found_and_the_error_falls(temperature):
    logits = 1.5 * torch.randn(4, 20_000)
    labels = torch.multinomial(logits.softmax(dim=0).T, 1)[:, 0]
    uncalibrated = (logits * temperature).softmax(dim=0)
    fitted = fit_temperature(uncalibrated, labels)
    assert fitted == pytest.approx(temperature, rel=0.03)

    def checked_error(probabilities):
        confidence, predicted = probabilities.max(dim=0)
        error = calibration_error(confidence.double().numpy(), (predicted == labels).numpy())
        expected = multiclass_calibration_error(probabilities.T, labels, 4).item()
        assert error == pytest.approx(expected, abs=1e-4)
        return error

    assert checked_error(uncalibrated) > 0.1
    assert checked_error(apply_temperature(uncalibrated, fitted)) < 0.015


def test_ten_right_answers_do_not_ask_for_certainty():
    uncalibrated = torch.tensor([[0.8], [0.2]]).expand(2, 10)
    temperature = fit_temperature(uncalibrated, torch.zeros(10).long())
    assert apply_temperature(uncalibrated, temperature)[0, 0] == pytest.approx(11 / 12, abs=1e-3)
