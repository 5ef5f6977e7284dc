"""What `smooth` does before post-processing: it finds the maps' classes, and fits an HMM."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from palmap.core.errors import InputError, format_list
from palmap.data.imagery.bad_files import tiles_of_bad_files
from palmap.data.labels.legends import plantation_class
from palmap.data.maps.class_maps import find_maps
from palmap.data.maps.tile_maps import TileMaps, check_class_count, group_maps_by_tile
from palmap.data.paths import existing_file, require_setting
from palmap.engine.job import Job, SkippedTiles
from palmap.methods.landcover.mosaics import TileVotes
from palmap.methods.landcover.outputs.coding import ClassCoding
from palmap.methods.landcover.outputs.maps import output_names
from palmap.methods.landcover.post_processing import PostProcessing
from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.sieve.passes import classes_to_sieve
from palmap.methods.landcover.sieve.references import ReferenceMaps, read_references
from palmap.methods.landcover.votes.given_maps import scan_codes
from palmap.methods.landcover.votes.statistics import vote_statistics
from palmap.models.hmm import Hmm, prior_hmm
from palmap.models.hmm_file import read_hmm, write_hmm
from palmap.training.stages.hmm import tune_hmm

log = logging.getLogger(__name__)


class InputMaps(NamedTuple):
    """The yearly class maps under `maps.path`.

    Attributes:
        maps: The maps of each tile.
        class_names: The name of each code, if the files carry palmap's legend.
        skipped: The files that cannot be read and their tiles, under `on_error=skip`.
        in_tile_folders: Whether each tile's rasters go into a folder of their own.
        output_names: Every file that smoothing them may write.
    """

    maps: list[TileMaps]
    class_names: dict[int, str]
    skipped: SkippedTiles
    in_tile_folders: bool
    output_names: list[str]


class GivenHmm(NamedTuple):
    """The HMM in `hmm.path`, and the raster code of each of its classes."""

    hmm: Hmm
    codes: list[int]


def find_input_maps(settings: LandCoverSettings) -> InputMaps:
    """Find the maps and sort them into tiles. Only the files' headers are read."""
    location = require_setting(settings.maps.path, "maps.path", "yearly class maps")
    skipped = SkippedTiles(settings.on_error == "skip")
    faults: dict[Path, str] = {}
    files = find_maps(location, "maps.path", faults if skipped.allowed else None)
    maps = group_maps_by_tile(files, location, settings.maps.first_year)

    paths_by_tile = {tile.name: {str(layer.path) for layer in tile.layers} for tile in maps}
    fault_by_path = {str(path): fault for path, fault in faults.items()}
    skipped.add_faults(list(faults.values()), tiles_of_bad_files(paths_by_tile, fault_by_path))

    in_tile_folders = len(maps) > 1 or bool(faults)
    folders = ["", *paths_by_tile] if in_tile_folders else [""]
    return InputMaps(maps, files.class_names, skipped, in_tile_folders, output_names(folders))


def read_given_hmm(settings: LandCoverSettings) -> GivenHmm | None:
    """Return the HMM in `hmm.path`, or None if that is not set."""
    if not settings.hmm.path:
        return None
    hmm, codes = read_hmm(existing_file(settings.hmm.path, "hmm.path"))
    return GivenHmm(hmm, codes)


def scan_classes(
    job: Job,
    maps: Sequence[TileMaps],
    class_names: dict[int, str],
    given_hmm: GivenHmm | None,
    settings: LandCoverSettings,
) -> tuple[list[TileMaps], ClassCoding]:
    """Read all maps through, to learn which classes they have.

    Args:
        job: Runs the blocks, and notes the tiles that cannot be read.
        maps: The maps of each tile.
        class_names: The legend that the files carry. Its classes count even if no pixel has them.
        given_hmm: If there is one, the classes are its own, and must include those of the maps.
        settings: Its `legend` names the codes, and the plantation class.

    Returns:
        The tiles that could be read, and their classes.
    """
    codes = sorted({*scan_codes(job, maps), *class_names})
    readable_maps = job.skipped.remaining(maps)
    _check_codes(codes, given_hmm, settings)
    if given_hmm:
        codes = given_hmm.codes
    name_by_code = class_names | settings.legend.codes
    names = [name_by_code.get(code, str(code)) for code in codes]
    plantation = plantation_class(names, settings.legend)
    return readable_maps, ClassCoding(
        legend=dict(zip(codes, names, strict=True)),
        plantation=names.index(plantation) if plantation else None,
        nodata=_choose_nodata(readable_maps[0].nodata, codes),
    )


def _check_codes(
    codes: Sequence[int], given_hmm: GivenHmm | None, settings: LandCoverSettings
) -> None:
    check_class_count(codes, settings.maps.path)
    if not codes:
        raise InputError(
            f"maps.path: every pixel of {settings.maps.path} is nodata. Check the file."
        )
    if given_hmm and (unknown := sorted(set(codes) - set(given_hmm.codes))):
        raise InputError(
            f"The maps hold the codes {format_list(unknown)}, and {settings.hmm.path} has only "
            f"{format_list(given_hmm.codes, 20)}. Add them to it, or leave hmm.path out to fit one."
        )


def _choose_nodata(input_nodata: float | None, codes: Sequence[int]) -> int:
    """Return the maps' own nodata value if it is a 32-bit integer and no code, else a free one."""
    if input_nodata is not None:
        is_integer = abs(input_nodata) < 2**31 and input_nodata % 1 == 0
        if is_integer and input_nodata not in codes:
            return int(input_nodata)
    return next(nodata for nodata in (0, 255, max(codes) + 1) if nodata not in codes)


def plan_post_processing(coding: ClassCoding, settings: LandCoverSettings) -> PostProcessing:
    """Return the plan for given maps. It lacks its smoother, which may have to be fitted first."""
    default_classes = settings.legend.sieve
    if default_classes is None:
        default_classes = [coding.plantation_name] if coding.plantation_name else []
    return PostProcessing(
        class_count=len(coding.codes),
        smoother=None,
        sieved_classes=classes_to_sieve(
            coding.codes, coding.names, default_classes, settings.sieve
        ),
        sieve=settings.sieve,
        from_given_maps=True,
        # Without the HMM's maps, its posteriors still say which class a sieved pixel takes.
        keeps_votes=not settings.hmm.enabled,
    )


def read_references_for(
    job: Job,
    maps: Sequence[TileMaps],
    coding: ClassCoding,
    settings: LandCoverSettings,
    folder: Path,
) -> list[ReferenceMaps]:
    """Read the reference maps of the sieve's curve, if any are given, before the maps are copied.

    Args:
        job: Runs the blocks.
        maps: The maps of each tile, on whose grids the references are read.
        coding: Names the plantation class.
        settings: Its `labels` name the reference maps.
        folder: The run's staging folder.
    """
    tiles = [TileVotes(tile.name, tile.grid, tile.years) for tile in maps]
    return read_references(job.runner, tiles, coding.plantation_name, settings, folder)


def fit_and_save_hmm(
    job: Job,
    tiles: Sequence[TileVotes],
    coding: ClassCoding,
    given_hmm: GivenHmm | None,
    settings: LandCoverSettings,
    folder: Path,
) -> Hmm:
    """Return the HMM to decode with, and write it as hmm.json unless `hmm.enabled` is false.

    Args:
        job: Runs the blocks.
        tiles: The maps as votes. The HMM is fitted on random pixels of them.
        coding: The classes.
        given_hmm: If there is one, it is used as it is.
        settings: Its `hmm` states the prior, and how to fit.
        folder: The run's staging folder.
    """
    hmm = given_hmm.hmm if given_hmm else _fit_hmm(job, tiles, len(coding.codes), settings)
    if settings.hmm.enabled:
        write_hmm(folder / "hmm.json", hmm, coding.codes)
    return hmm


def _fit_hmm(
    job: Job, tiles: Sequence[TileVotes], class_count: int, settings: LandCoverSettings
) -> Hmm:
    symbols = vote_statistics(job.runner, tiles, settings.seed).symbols
    prior = prior_hmm(class_count, settings.hmm.stay, settings.hmm.accuracy, unknown=False)
    if settings.hmm.fit is False:
        return prior
    tuned = tune_hmm(prior, symbols, settings.hmm, measured=False)
    if tuned is None and settings.hmm.enabled:
        log.warning("Under three years are too few to fit an HMM: using hmm.stay and hmm.accuracy")
    return tuned or prior
