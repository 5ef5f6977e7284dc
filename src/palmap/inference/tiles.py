"""From a tile's votes to its products: the HMM, the sieve, then species."""

from pathlib import Path

import numpy as np

from palmap.core.maps import MISSING, Maps
from palmap.inference.classification import TileVotes
from palmap.inference.products import STAGES, TileProducts
from palmap.inference.smoothing import decode_tile, sieve_maps
from palmap.models.hmm import Hmm
from palmap.models.palm import Palm
from palmap.models.settings import SieveSettings
from palmap.models.species import carry_species_back, conversion_year


def finish_tile(
    model: Palm,
    votes: TileVotes,
    hmm: Hmm | None,
    sieved: list[int],
    sieve: SieveSettings,
    block: int,
    scratch: Path,
) -> TileProducts:
    legend, grid, years = model.legend, votes.cube.grid, votes.years
    smoothed, probabilities = votes.best, votes.probabilities
    if hmm is not None and len(years) > 1:
        symbols = Maps.named(grid, years, votes.symbols, (*legend.classes, "unknown"))
        smoothed, probabilities = decode_tile(hmm, symbols, model.device, block, scratch)
    stages = {
        name: Maps.named(grid, years, classes, legend.classes)
        for name, classes in zip(STAGES, (votes.ensemble, votes.best, smoothed), strict=True)
    }
    maps = sieve_maps(stages["smoothed"], probabilities, sieved, sieve, model.device)
    species = None
    if model.species is not None:
        planted = np.asarray(maps.classes == legend.plantation_index)
        carried = carry_species_back(
            planted, votes.symbols != MISSING, votes.species_at_end, votes.species_at_last_vote
        )
        species = Maps.named(grid, years, carried, legend.species)
    converted = conversion_year(maps.classes, years, legend.plantation_index)
    return TileProducts(maps, probabilities, converted, species, stages)
