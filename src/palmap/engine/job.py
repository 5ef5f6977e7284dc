"""One run of a command that writes rasters: its runner, its scratch, and what it left out."""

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
_UNFINISHED = ".unfinished"


class _HasName(Protocol):
    @property
    def name(self) -> str: ...


Named = TypeVar("Named", bound=_HasName)


class Block(NamedTuple):
    """A window of the tile that has this name."""

    tile: str
    window: Window


@dataclass
class SkippedTiles:
    """What `on_error=skip` has passed over: why, by tile; and each file that cannot be read."""

    allowed: bool
    tiles: dict[str, str] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)

    @classmethod
    def from_discovery(cls, found: DiscoveredImagery, on_error: str) -> "SkippedTiles":
        """Start with the bad files of some imagery, or refuse them."""
        if on_error != "skip":
            found.require_all_readable()
        omissions = cls(on_error == "skip")
        omissions.add_faults(found.faults, found.damaged_tiles())
        return omissions

    def skip(self, tile: str, error: InputError | str) -> None:
        if not self.allowed:
            raise error if isinstance(error, InputError) else InputError(error)
        if tile not in self.tiles:
            self.tiles[tile] = str(error)
            log.warning("%s is left out: %s", tile, error)

    @contextmanager
    def skipping_on_error(self, tile: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.skip(tile, error)

    def add_faults(self, faults: Sequence[str], by_tile: Mapping[str, str]) -> None:
        """Pass over files that cannot be read, and the tiles that they belong to."""
        for fault in faults:
            log.warning("%s", fault)
        self.files += faults
        for tile, fault in by_tile.items():
            self.tiles[tile] = fault
            log.warning("%s is left out, as one of its files cannot be read", tile)

    def message(self) -> str | None:
        """Return what to tell the user of the tiles and files that were skipped, if any were."""
        parts = []
        if self.tiles:
            parts.append(f"the tiles {format_list(sorted(self.tiles))}")
        if self.files:
            parts.append(f"files that cannot be read ({len(self.files)})")
        if not parts:
            return None
        return (
            f"The maps leave out {' and '.join(parts)}; summary.json says why. Mend that and "
            "run the same command again, which keeps what is done."
        )

    def remaining(self, tiles: Sequence[Named]) -> list[Named]:
        """Return the tiles that are not left out. There must be one."""
        if left := [tile for tile in tiles if tile.name not in self.tiles]:
            return left
        raise InputError(f"No tile can be mapped. {[*self.tiles.values(), *self.files][0]}")


@dataclass
class Job:
    """What the steps share. `block_counts` are the blocks that each has computed and reused."""

    runner: Runner
    skipped: SkippedTiles
    scratch_root: Path
    block_counts: dict[str, Counter[str]] = field(default_factory=dict)

    def scratch_folder(self, step: str, identity: object) -> Path:
        """Return where a step keeps the work that has this identity, and remove its other work."""
        own = self.scratch_root / step / digest_of([code_version(), identity])
        for other in set(own.parent.glob("*")) - {own}:
            shutil.rmtree(other, ignore_errors=True)
        return own

    def pending_windows(
        self, step: str, windows: Sequence[Window], stores: Sequence[BlockStore]
    ) -> list[Window]:
        """Return the windows that any of the stores lacks."""
        left = [
            window for window in windows if any(store.is_incomplete(window) for store in stores)
        ]
        count = self.block_counts.setdefault(step, Counter())
        count.update(computed=len(left), reused=len(windows) - len(left))
        return left

    def write_summary(self, folder: Path, tiles: Sequence[str], more: Mapping[str, object]) -> None:
        summary = {
            "format_version": FORMAT_VERSION,
            "mapped": list(tiles),
            "left_out": dict(sorted(self.skipped.tiles.items())),
            "unreadable": self.skipped.files,
            "blocks": self.block_counts,
        }
        write_json(folder / "summary.json", summary | dict(more))


@contextmanager
def open_job(
    settings: JobSettings, omissions: SkippedTiles, out: Path, caches: Sequence[Path] = ()
) -> Iterator[Job]:
    """Start the workers. Unfinished work stays in `out`, which the caller must have to itself."""
    unfinished = out.absolute() / _UNFINISHED
    if settings.executor == "dask":
        from palmap.engine.cluster import cluster_runner  # Dask takes a second to import

        opened = cluster_runner(settings, out)
    else:
        opened = local_runner(settings)
    try:
        with opened as runner:
            yield Job(runner, omissions, unfinished)
        shutil.rmtree(unfinished, ignore_errors=True)
    finally:
        for hidden in (unfinished, *caches):
            for folder, _, _ in os.walk(hidden, topdown=False):
                with suppress(OSError):  # it holds work
                    Path(folder).rmdir()
