"""Gives each pixel the mean of its object, as Chen and others do with eCognition."""

import numpy as np
from scipy import ndimage
from skimage.segmentation import felzenszwalb

from palmap.methods.age.settings import SegmentSettings


def object_means(image: np.ndarray, settings: SegmentSettings) -> np.ndarray:
    """Segment one year's (y, x) NDVI by Felzenszwalb and Huttenlocher's method. NaN stays NaN."""
    gaps = np.isnan(image)
    if gaps.all():
        return image
    filled = image
    if gaps.any():  # so that an object can reach across a stripe
        nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        filled = image[tuple(nearest)]
    # scikit-image takes the scale to be in grey levels of 255.
    labels = felzenszwalb(filled, 255 * settings.scale, 0, settings.min_pixels, channel_axis=None)
    own, means = labels[~gaps], image.copy()
    means[~gaps] = np.bincount(own, image[~gaps])[own] / np.bincount(own)[own]
    return means
