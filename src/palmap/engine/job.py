"""A job: one run of a command that writes rasters, with its workers and its scratch."""

import logging
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from rasterio.windows import Window

from palmap.core.errors import InputError, format_list
from palmap.data.fingerprint import code_version, digest_of
from palmap.data.imagery.discovery import DiscoveredImagery
from palmap.data.json_files import write_json
from palmap.engine.runner import Runner, local_runner
from palmap.engine.settings import JobSettings
from palmap.engine.store import BlockStore

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_SCRATCH_FOLDER = ".unfinished"


class _HasName(Protocol):
    @property
    def name(self) -> str: ...


NamedTile = TypeVar("NamedTile", bound=_HasName)


class Block(NamedTuple):
    """A window of one tile, which is given by its name."""

    tile: str
    window: Window


@dataclass
class SkippedTiles:
    """The tiles and files that `on_error=skip` has passed over.

    Attributes:
        allowed: Whether skipping is allowed. If not, the first error ends the job.
        tiles: Why each tile is skipped, by its name.
        files: A message for each file that cannot be read.
    """

    allowed: bool
    tiles: dict[str, str] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)

    @classmethod
    def from_discovery(cls, imagery: DiscoveredImagery, on_error: str) -> "SkippedTiles":
        """Start with the bad files of some imagery, or refuse them unless `on_error` is skip."""
        skipped = cls(allowed=on_error == "skip")
        if not skipped.allowed:
            imagery.require_all_readable()
        skipped.add_faults(imagery.faults, imagery.damaged_tiles())
        return skipped

    def skip(self, tile: str, error: InputError | str) -> None:
        """Leave a tile out because of an error, or raise the error if that is not allowed."""
        if not self.allowed:
            raise error if isinstance(error, InputError) else InputError(error)
        if tile not in self.tiles:
            self.tiles[tile] = str(error)
            log.warning("%s is left out: %s", tile, error)

    @contextmanager
    def skipping_on_error(self, tile: str) -> Iterator[None]:
        """Skip the tile if the enclosed code raises an InputError."""
        try:
            yield
        except InputError as error:
            self.skip(tile, error)

    def add_faults(self, faults: Sequence[str], fault_by_tile: Mapping[str, str]) -> None:
        """Pass over files that cannot be read, and the tiles that they belong to."""
        for fault in faults:
            log.warning("%s", fault)
        self.files += faults
        for tile, fault in fault_by_tile.items():
            self.tiles[tile] = fault
            log.warning("%s is left out, as one of its files cannot be read", tile)

    def message(self) -> str | None:
        """Return what to tell the user of the tiles and files that were skipped, if any were."""
        left_out = []
        if self.tiles:
            left_out.append(f"the tiles {format_list(sorted(self.tiles))}")
        if self.files:
            left_out.append(f"files that cannot be read ({len(self.files)})")
        if not left_out:
            return None
        return (
            f"The maps leave out {' and '.join(left_out)}; summary.json says why. Mend that and "
            "run the same command again, which keeps what is done."
        )

    def remaining(self, tiles: Sequence[NamedTile]) -> list[NamedTile]:
        """Return the tiles that are not skipped, or end the job if there are none."""
        usable = [tile for tile in tiles if tile.name not in self.tiles]
        if not usable:
            reasons = [*self.tiles.values(), *self.files]
            raise InputError(f"No tile can be mapped. {reasons[0]}")
        return usable


@dataclass
class Job:
    """What the passes of one run share.

    Attributes:
        scratch_root: Holds the passes' unfinished work, from which an interrupted run goes on.
        block_counts: For each pass, how many blocks it has computed and how many it has reused.
    """

    runner: Runner
    skipped: SkippedTiles
    scratch_root: Path
    block_counts: dict[str, Counter[str]] = field(default_factory=dict)

    def scratch_folder(self, pass_name: str, identity: object) -> Path:
        """Return where a pass keeps its work, and remove what it kept for other inputs.

        The `identity` is all that the work depends on, in a form that JSON can hold.
        """
        folder = self.scratch_root / pass_name / digest_of([code_version(), identity])
        for outdated in set(folder.parent.glob("*")) - {folder}:
            shutil.rmtree(outdated, ignore_errors=True)
        return folder

    def pending_windows(
        self, pass_name: str, windows: Sequence[Window], stores: Sequence[BlockStore]
    ) -> list[Window]:
        """Return the blocks that are still to be computed.

        Args:
            pass_name: Under which summary.json counts them, and those that are reused.
            windows: All blocks of the pass.
            stores: What the pass writes. A block is pending if any of them lacks some of it.
        """
        pending = [
            window for window in windows if any(store.is_incomplete(window) for store in stores)
        ]
        counts = self.block_counts.setdefault(pass_name, Counter())
        counts.update(computed=len(pending), reused=len(windows) - len(pending))
        return pending

    def write_summary(
        self, folder: Path, tiles: Sequence[str], details: Mapping[str, object]
    ) -> None:
        """Write summary.json.

        Args:
            folder: Where to write it.
            tiles: The names of those that were mapped.
            details: Further entries, which are the method's to choose.
        """
        summary = {
            "format_version": FORMAT_VERSION,
            "mapped": list(tiles),
            "left_out": dict(sorted(self.skipped.tiles.items())),
            "unreadable": self.skipped.files,
            "blocks": self.block_counts,
        }
        write_json(folder / "summary.json", summary | dict(details))


@contextmanager
def open_job(
    settings: JobSettings, skipped: SkippedTiles, out: Path, caches: Sequence[Path] = ()
) -> Iterator[Job]:
    """Start the workers and yield the job. Its scratch is removed if it succeeds.

    Args:
        settings: Choose threads or Dask, and the memory budget.
        skipped: What is left out from the start. The passes add to it.
        out: The output folder, which keeps the scratch. The caller must have it to itself.
        caches: Folders of work that outlasts the job. Their empty parts are removed at its end.
    """
    scratch_root = out.absolute() / _SCRATCH_FOLDER
    if settings.executor == "dask":
        from palmap.engine.cluster import cluster_runner  # Dask takes a second to import

        workers = cluster_runner(settings, out)
    else:
        workers = local_runner(settings)
    try:
        with workers as runner:
            yield Job(runner, skipped, scratch_root)
        shutil.rmtree(scratch_root, ignore_errors=True)
    finally:
        for root in (scratch_root, *caches):
            _remove_empty_folders(root)


def _remove_empty_folders(root: Path) -> None:
    for folder, _, _ in os.walk(root, topdown=False):
        with suppress(OSError):  # it holds work
            Path(folder).rmdir()
