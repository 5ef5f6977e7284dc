"""Extremely randomised trees (Geurts, Ernst and Wehenkel 2006): quicker to grow, and smoother."""

from palmap.models.encoders.forest import Forest


class Encoder(Forest):
    """A forest whose trees draw their thresholds at random. It has the options of `Forest`."""

    estimator = "ExtraTreesClassifier"
