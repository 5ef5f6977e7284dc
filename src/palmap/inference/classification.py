"""Runs the networks over a tile, a block and a year at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch.utils.data import DataLoader

from palmap.core.calendar import year_and_day
from palmap.core.cube import Cube
from palmap.core.maps import MISSING
from palmap.core.progress import progress
from palmap.data.patches import CubeDataset, YearBlockSampler
from palmap.inference.scratch import scratch_array
from palmap.models.palm import Palm

_SCALE_SAMPLE = 256  # pixels of each patch that the scale check looks at


@dataclass(frozen=True, eq=False)
class TileVotes:
    """A tile's `Votes`, as (year, y, x) arrays and (year, class, y, x) probabilities.

    Attributes:
        species_at_end: (y, x) in each pixel's last observed year.
        species_at_last_vote: (y, x) in its last year voted plantation, or MISSING.
    """

    cube: Cube
    years: tuple[int, ...]
    ensemble: np.ndarray
    symbols: np.ndarray
    best: np.ndarray
    probabilities: np.ndarray
    species_at_end: np.ndarray
    species_at_last_vote: np.ndarray


def classify_tile(
    model: Palm, cube: Cube, years: list[int], block: int, scratch: Path
) -> TileVotes:
    shape = len(years), *cube.grid.shape
    ensemble, symbols, best = (scratch_array(scratch, shape, np.uint8) for _ in range(3))
    shape_by_class = len(years), len(model.legend.classes), *cube.grid.shape
    probabilities = scratch_array(scratch, shape_by_class, np.float32)
    at_end, at_last_vote = np.full((2, *cube.grid.shape), MISSING, dtype=np.uint8)

    year_start = model.features.calendar.year_start
    dataset = CubeDataset(cube, model.features.bands)
    # Last year first: a pixel's species comes from the first result that it gets.
    sampler = YearBlockSampler(dataset, block, years[::-1], year_start)
    seen: dict[int, list[np.ndarray]] = {year: [] for year in years}
    with progress(f"Classifying {cube.name}", len(sampler)) as advance:
        for patch in DataLoader(dataset, batch_size=None, sampler=sampler, collate_fn=dict):
            year = int(year_and_day(patch["interval"][0], year_start)[0])
            days = year_and_day(patch["dates"].numpy().astype("datetime64[D]"), year_start)[1]
            values, size = patch["image"].flatten(2), patch["image"].shape[2:]
            observed = patch["valid"].numpy().any(axis=0).all(axis=0)
            if len(pixels := np.flatnonzero(observed)):
                sample = values.numpy()[:, :, pixels[:: 1 + len(pixels) // _SCALE_SAMPLE]]
                model.features.check_scale(sample, f"{cube.name} in {year}", whole=False)
                seen[year].append(sample)

            rows, cols = patch["window"].toslices()
            end, last_vote = at_end[rows, cols], at_last_vote[rows, cols]
            votes = model(values, torch.as_tensor(days), torch.as_tensor(end == MISSING).flatten())
            targets = ensemble, symbols, best, probabilities
            parts = votes.ensemble, votes.symbol, votes.best, votes.probabilities
            for target, part in zip(targets, parts, strict=True):
                target[year - years[0], ..., rows, cols] = part.unflatten(-1, size).cpu().numpy()
            if model.species is not None:
                species = votes.species.view(size).cpu().numpy()
                voted = best[year - years[0], rows, cols] == model.legend.plantation_index
                np.copyto(last_vote, species, where=voted & (last_vote == MISSING))
                np.copyto(end, species, where=end == MISSING)
            advance()
    for year, samples in seen.items():
        if samples:
            model.features.check_scale(np.concatenate(samples, axis=2), f"{cube.name} in {year}")
    return TileVotes(
        cube, tuple(years), ensemble, symbols, best, probabilities, at_end, at_last_vote
    )
