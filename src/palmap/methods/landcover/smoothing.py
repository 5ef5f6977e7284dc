"""`palmap smooth`."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.data.imagery.bad_files import tiles_of_bad_files
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.labels.legends import plantation_class
from palmap.data.maps.class_maps import find_maps
from palmap.data.maps.map_sets import TileMaps, check_class_count, group_maps_by_tile
from palmap.data.paths import existing_file, require_setting
from palmap.engine.job import Job, SkippedTiles, open_job
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.methods.landcover.decoding import Smoothing
from palmap.methods.landcover.mosaics import Tile, distinct, sheets_of
from palmap.methods.landcover.outputs.maps import Coding, product_names, write_maps
from palmap.methods.landcover.settings import SMOOTH, LandCoverSettings
from palmap.methods.landcover.sieve.curve import read_references
from palmap.methods.landcover.sieve.passes import classes_to_sieve
from palmap.methods.landcover.votes.given_maps import as_evidence, codes_in
from palmap.methods.landcover.votes.statistics import take_census
from palmap.models.hmm import Hmm, prior_hmm
from palmap.models.hmm_file import read_hmm, write_hmm
from palmap.training.stages.hmm import tune_hmm

log = logging.getLogger(__name__)


def smooth(config: LandCoverSettings) -> RunResult:
    config = replace(config, legend=resolve_legend(config.legend))
    location = require_setting(config.maps.path, "maps.path", "yearly class maps")
    omissions, faults = SkippedTiles(config.on_error == "skip"), dict[Path, str]()
    found = find_maps(location, "maps.path", faults if omissions.allowed else None)
    maps = group_maps_by_tile(found, location, config.maps.first_year)
    paths = {own.name: {str(layer.path) for layer in own.layers} for own in maps}
    blamed = tiles_of_bad_files(paths, {str(path): fault for path, fault in faults.items()})
    omissions.add_faults(list(faults.values()), blamed)
    in_folders = len(maps) > 1 or bool(faults)
    products = product_names(["", *paths] if in_folders else [""])
    with (
        run_folder(SMOOTH, config, products) as folder,
        open_job(config, omissions, folder.parent) as job,
    ):
        _smooth(job, omissions.remaining(maps), found.names, config, folder, in_folders)
    return RunResult(folder.parent, incomplete=omissions.message())


def _smooth(
    job: Job,
    maps: Sequence[TileMaps],
    own_names: dict[int, str],
    config: LandCoverSettings,
    folder: Path,
    in_folders: bool,
) -> None:
    given = read_hmm(existing_file(config.hmm.path, "hmm.path")) if config.hmm.path else None
    # A class of our own legend counts even where no pixel has it.
    codes, legend = sorted({*codes_in(job, maps), *own_names}), config.legend
    maps = job.skipped.remaining(maps)
    _check_codes(codes, given[1] if given else codes, config)
    codes = given[1] if given else codes
    names = [(own_names | legend.codes).get(code, str(code)) for code in codes]
    plantation = plantation_class(names, legend)
    marked = legend.sieve if legend.sieve is not None else [plantation] if plantation else []
    sieved = classes_to_sieve(codes, names, marked, config.sieve)
    sheets = distinct(sheets_of([Tile(own.name, own.grid, own.years, ()) for own in maps]))
    references = read_references(
        job.runner, sheets, plantation, config.labels, legend, folder / ".references"
    )

    tiles = as_evidence(job, maps, codes)
    hmm = (
        given[0]
        if given
        else _fitted_hmm(take_census(job.runner, tiles, config.seed).symbols, len(codes), config)
    )
    if config.hmm.enabled:
        write_hmm(folder / "hmm.json", hmm, codes)
    # Without the HMM's maps, its posteriors still say which class a sieved pixel takes.
    how = Smoothing(
        len(codes), hmm, sieved, config.sieve, of_maps=True, keeps_votes=not config.hmm.enabled
    )
    index = names.index(plantation) if plantation else None
    coding = Coding(dict(zip(codes, names, strict=True)), index, _nodata(maps[0].nodata, codes))
    write_maps(job, tiles, how, coding, references, folder, in_folders)
    job.write_summary(folder, [tile.name for tile in tiles], {})


def _check_codes(codes: Sequence[int], allowed: Sequence[int], config: LandCoverSettings) -> None:
    check_class_count(codes, config.maps.path)
    if not codes:
        raise InputError(f"maps.path: every pixel of {config.maps.path} is nodata. Check the file.")
    if unknown := sorted(set(codes) - set(allowed)):
        raise InputError(
            f"The maps hold the codes {format_list(unknown)}, and {config.hmm.path} has only "
            f"{format_list(allowed, 20)}. Add them to it, or leave hmm.path out to fit one."
        )


def _nodata(own: float | None, codes: Sequence[int]) -> int:
    """Keep the maps' own value, if it is a whole number and no code."""
    if own is None or not abs(own) < 2**31 or own % 1 or own in codes:
        return next(code for code in (0, 255, max(codes) + 1) if code not in codes)
    return int(own)


def _fitted_hmm(symbols: np.ndarray, classes: int, config: LandCoverSettings) -> Hmm:
    settings = config.hmm
    prior = prior_hmm(classes, settings.stay, settings.accuracy, unknown=False)
    if settings.fit is False:
        return prior
    tuned = tune_hmm(prior, symbols, settings, measured=False)
    if tuned is None and settings.enabled:
        log.warning("Under three years are too few to fit an HMM: using hmm.stay and hmm.accuracy")
    return tuned or prior
