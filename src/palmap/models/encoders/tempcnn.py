"""TempCNN (Pelletier, Webb and Petitjean 2019)."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from palmap.core.errors import check_range
from palmap.models.preprocessor import Unwhitening


class Encoder(nn.Module):
    """Convolutions along time, and then a dense layer over all dates.

    Args:
        days: (slot,) the calendar's days since the start of the mapping year.
        bands: The number of bands.
        hidden: The filters of each convolution, and last the width of the dense layer.
        kernel: The length of each filter, in slots.
        dropout: The share of the output that training drops.
        unwhiten: Whether to undo the model's whitening first.
    """

    def __init__(
        self,
        days: Sequence[int],
        bands: int,
        *,
        hidden: Sequence[int] = (32, 32, 32, 128),
        kernel: int = 3,
        dropout: float = 0.4,
        unwhiten: bool = False,
    ) -> None:
        super().__init__()
        check_range("model.options.kernel", kernel, 1)
        check_range("model.options.dropout", dropout, 0, 0.9)
        *channels, dense_width = [bands, *hidden]
        self.unwhitening = Unwhitening(bands) if unwhiten else nn.Identity()
        self.convolutions = nn.Sequential()
        for in_channels, out_channels in pairwise(channels):
            self.convolutions.extend(
                [
                    nn.Conv2d(in_channels, out_channels, (1, kernel), padding="same", bias=False),
                    nn.BatchNorm2d(out_channels),
                    nn.ReLU(inplace=True),
                ]
            )
        self.dense = nn.Sequential(
            nn.Linear(len(days) * channels[-1], dense_width, bias=False),
            nn.BatchNorm1d(dense_width),
            nn.ReLU(inplace=True),
            nn.Dropout(dropout),
        )

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        """Turn (sample, slot, band) values into (sample, feature) features; the mask is unused."""
        # As an image one pixel high with its channels last, a series convolves fastest.
        images = self.unwhitening(values).contiguous()[:, None].permute(0, 3, 1, 2)
        feature_maps = self.convolutions(images)
        return self.dense(feature_maps.permute(0, 2, 3, 1).flatten(1))
