"""What dates a change without palmap's model: a rule on yearly NBR, and CCDC from pyxccd."""

import warnings

import numpy as np

MIN_FALL = 0.15
CCDC_MIN_DATES = 12  # that it needs to start a model


def yearly_nbr(dates, nir, swir2):
    """Return the years, and the (year, pixel) medians of NBR from (date, pixel) reflectances."""
    years = dates.astype("datetime64[Y]").astype(int) + 1970
    all_years = np.arange(years.min(), years.max() + 1)
    nbr = (nir - swir2) / (nir + swir2)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of years with no date
        return all_years, np.array([np.nanmedian(nbr[years == year], axis=0) for year in all_years])


def largest_fall(years, nbr):
    """Return the year of each pixel's largest fall, also across a gap; 0 if none is large."""
    filled = nbr.copy()
    for row in range(1, len(years)):
        filled[row] = np.where(np.isnan(nbr[row]), filled[row - 1], nbr[row])
    falls = np.nan_to_num(-np.diff(filled, axis=0))
    return np.where(falls.max(axis=0) > MIN_FALL, years[falls.argmax(axis=0) + 1], 0)


def trough(years, nbr):
    """Return the year of each pixel's lowest NBR, less the region's, or 0 if it has no such dip."""
    anomalies = nbr - np.nanmedian(nbr, axis=1, keepdims=True)
    lowest = np.nan_to_num(anomalies, nan=np.inf).argmin(axis=0)
    return np.where((largest_fall(years, anomalies) > 0) & (lowest > 0), years[lowest], 0)


def ccdc(dates, bands, consecutive=6):
    """Return the year of each pixel's break with the largest fall of NBR, or 0 for none.

    This is COLD, the CCDC of Zhu and others (2020), with the defaults of pyxccd.

    Args:
        dates: (date,) datetime64[D].
        bands: (date, band, pixel) reflectances, NaN where masked. The first shows cloud, and the
            last two are near and short-wave infrared.
        consecutive: The dates that confirm a break.
    """
    from pyxccd import cold_detect_flex  # pip install pyxccd

    ordinals = dates.astype(np.int64) + np.datetime64("1970-01-01").item().toordinal()
    break_years = np.zeros(bands.shape[2], int)
    for pixel, series in enumerate(np.moveaxis(bands, 2, 0)):
        is_clear = ((series > 0) & (series < 1)).all(axis=1)
        if is_clear.sum() < CCDC_MIN_DATES:
            continue
        counts = np.ascontiguousarray(np.rint(series[is_clear] * 10_000), np.int64)
        quality = np.zeros(len(counts), np.int64)
        try:
            segments = cold_detect_flex(
                ordinals[is_clear], counts, quality, lam=20, conse=consecutive,
                tmask_b1_index=1, tmask_b2_index=counts.shape[1],
            )  # fmt: skip
        except Exception as error:  # it raises nothing narrower where it can fit no model
            if "no change records" not in str(error).lower():
                raise
            continue
        breaks = segments[segments["change_prob"] == 100]
        nir_change, swir_change = breaks["magnitude"][:, -2:].T
        falls = swir_change / counts[:, -1].mean() - nir_change / counts[:, -2].mean()
        if (falls > 0).any():
            day = dates[ordinals.searchsorted(breaks["t_break"][falls.argmax()])]
            break_years[pixel] = day.item().year
    return break_years
