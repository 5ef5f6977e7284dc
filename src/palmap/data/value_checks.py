"""What `inspect` says of a sample of values, and what looks wrong with them."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from palmap.core.errors import format_list
from palmap.data.bands import INDICES, MAX_PHYSICAL_VALUE
from palmap.data.encoding import Encoding

# Common fill values. 0 and 255 are also common observations, so they must stand out by number.
_FILLS = (-32768, -32767, -28672, -10000, -9999, -3000, -1000, -999, 9999, 32767, 65535)
_DOUBTFUL_FILLS = (0, -1, 255)
_INDEX_FILL = -3000


def describe_values(values: np.ndarray, bands: Sequence[str]) -> list[str]:
    """Return a line for each band of (band, observation) values, with its valid share and range."""
    valid_shares = (~np.isnan(values)).mean(axis=1)
    name_width = max(map(len, bands))
    lines = []
    for band, share, percentiles in zip(bands, valid_shares, _percentiles(values), strict=True):
        line = f"  {band:<{name_width}}  {share:6.1%} valid"
        if share:
            low, median, high = percentiles
            line += f", median {median:.4g}, 1-99 % range {low:.4g} to {high:.4g}"
        lines.append(line)
    return lines


def value_problems(
    values: np.ndarray, bands: Sequence[str], encodings: Mapping[str, Encoding]
) -> list[str]:
    """Return a message for each thing that looks wrong with a sample of values.

    Args:
        values: (band, observation) physical values, with NaN where invalid.
        bands: The role of each row.
        encodings: How some of the bands were stored. Only those are searched for untagged nodata.
    """
    medians = dict(zip(bands, _percentiles(values)[:, 1], strict=True))
    problems = []
    if empty := [band for band, median in medians.items() if np.isnan(median)]:
        problems.append(f"no valid value was seen in {format_list(empty)}")
    if large := [band for band, median in medians.items() if abs(median) > MAX_PHYSICAL_VALUE]:
        problems.append(
            f"{format_list(large)}: too large for a reflectance or an index. If these are stored "
            "counts, set data.scale (0.0001 for MODIS)"
        )
    bands_by_remedy: dict[str, list[str]] = {}
    for band, observations in zip(bands, values, strict=True):
        valid = observations[~np.isnan(observations)]
        if band in encodings and len(valid):
            stored = (valid.astype(np.float64) - encodings[band].offset) / encodings[band].scale
            for remedy in _remedies_for_fills(stored, band in INDICES):
                bands_by_remedy.setdefault(remedy, []).append(band)
    problems += [
        f"{format_list(names)}: some values look like untagged nodata. If they are, set {remedy}"
        for remedy, names in bands_by_remedy.items()
    ]
    return problems


def _remedies_for_fills(stored: np.ndarray, is_index: bool) -> list[str]:
    """Return the setting that would mask each stored number that looks like a fill value."""
    distinct, counts = np.unique(stored, return_counts=True)
    if np.abs(distinct).max() > 1e30:
        return ["data.valid_range=[-1e30,1e30]"]
    # Lossy compression smears a fill over the values around it.
    smeared = (distinct < -2000) & (np.abs(distinct - _INDEX_FILL) < 400)
    if is_index and smeared.sum() > 3 and distinct[0] > _INDEX_FILL - 1000:
        return ["data.valid_range=[-2000,10000]"]
    remedies = []
    for fill in (*_FILLS, *_DOUBTFUL_FILLS):
        for rank in np.flatnonzero(np.abs(distinct - fill) <= 1e-6 * abs(fill) + 1e-9).tolist():
            nearby = np.arange(max(0, rank - 3), min(len(counts), rank + 4))
            neighbours = nearby[nearby != rank]
            least_spike = max(5, 10 * counts[neighbours].max(initial=0), len(stored) / 200)
            gap = np.abs(distinct[neighbours] - fill).min(initial=np.inf)
            is_outlier = rank in (0, len(counts) - 1) and gap > abs(fill) / 10
            if counts[rank] >= least_spike or (is_outlier and fill in _FILLS):
                remedies.append(f"data.nodata={fill}")
    return remedies


def _percentiles(values: np.ndarray) -> np.ndarray:
    """Return the (band, 3) 1st, 50th and 99th percentile of the valid values."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty bands
        return np.asarray(np.nanpercentile(values, [1, 50, 99], axis=1).T)
