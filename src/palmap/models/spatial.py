"""The spatial half of a light U-TAE (Sainte Fare Garnot and Landrieu 2021).

U-TAE convolves every date, and then attends over time. Here the ensemble's temporal encoder comes
first, so the convolutions run once a year. They are dilated where U-TAE's are strided: a pixel's
result then depends on the pixels within a fixed halo, and not on where a patch was cut.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout1d, relu

_CHANNEL_DROPOUT = 0.1


class SpatialDecoder(nn.Module):
    """Classifies each pixel from its own features and from those of the pixels around it.

    It starts out as a linear head on the pixel's own features, to which training adds the context.

    Args:
        feature_count: The width of the temporal encoder's output.
        class_count: The number of classes.
        width: The channels of each convolution.
        dilations: The spacing, in pixels, of each 3 by 3 convolution.

    Attributes:
        halo: The pixels that it needs on each side of those that it classifies.
        temperature: Flattens or sharpens the probabilities, and changes no decision.
    """

    temperature: Tensor

    def __init__(
        self, feature_count: int, class_count: int, width: int, dilations: Sequence[int]
    ) -> None:
        super().__init__()
        self.options = {"width": width, "dilations": list(dilations)}
        self.halo = sum(dilations)
        self.pixel_head = nn.Linear(feature_count, class_count)
        self.embedding = nn.Linear(feature_count + 1, width)
        self.convolutions = nn.ModuleList(
            nn.Conv2d(width, width, 3, dilation=dilation) for dilation in dilations
        )
        self.context_head = nn.Linear(width, class_count, bias=False)
        nn.init.zeros_(self.context_head.weight)
        self.register_buffer("temperature", torch.ones(()))

    def forward(self, features: Tensor, is_observed: Tensor) -> Tensor:
        """Return the (patch, y, x, class) logits of some patches, without their halo.

        Args:
            features: (patch, y, x, feature) with the halo; zeros where a pixel is unobserved.
            is_observed: (patch, y, x) bool.
        """
        context = self.embedding(torch.cat([features, is_observed[..., None].to(features)], dim=3))
        context = context.permute(0, 3, 1, 2)
        for convolution in self.convolutions:
            assert isinstance(convolution, nn.Conv2d)
            margin = convolution.dilation[0]
            context = context[..., margin:-margin, margin:-margin] + relu(convolution(context))
        context = dropout1d(context.flatten(2), _CHANNEL_DROPOUT, self.training).view_as(context)
        own_features = features[:, self.halo : -self.halo, self.halo : -self.halo]
        return self.pixel_head(own_features) + self.context_head(context.permute(0, 2, 3, 1))
