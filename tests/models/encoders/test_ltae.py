import torch

from palmap.models.encoders import ltae
from tests.models.builders import DAYS, wave_series


@torch.no_grad()
def test_attention_ignores_invalid_dates_and_follows_days_not_positions():
    series = wave_series()
    encoder = ltae.Encoder(DAYS, 2).eval()
    features = encoder(series.values, series.valid)
    clouded = torch.where(series.valid[:, :, None], series.values, 9.0)
    torch.testing.assert_close(encoder(clouded, series.valid), features)
    assert encoder(series.values, torch.zeros_like(series.valid)).isfinite().all()

    backwards = ltae.Encoder(DAYS[::-1], 2).eval()
    backwards.load_state_dict(encoder.state_dict())
    torch.testing.assert_close(backwards(series.values.flip(1), series.valid.flip(1)), features)
    assert not torch.allclose(backwards(series.values, series.valid), features, atol=1e-3)
