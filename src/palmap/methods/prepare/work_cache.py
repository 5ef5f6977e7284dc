"""Finished work of `prepare`, stored so that a rerun skips it."""

import shutil
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from palmap.data.fingerprint import code_version, digest_of
from palmap.data.json_files import read_json, write_json
from palmap.engine.store import atomic_write
from palmap.methods.prepare.qa import QaRecord

_CACHE_FOLDER = ".prepared"
_MANIFEST = ".json"  # written last, with the work's record and the stamps of its files


class WorkCache:
    """A folder for each piece of work, named after all that it depends on.

    Its files are hard links to those in the output folder, so they take no more room.

    Attributes:
        reused_counts: By kind, the pieces of work that this run did not have to do.
    """

    def __init__(self, out: Path) -> None:
        self._root = out.absolute() / _CACHE_FOLDER
        self._used_folders: set[Path] = set()
        self.reused_counts: Counter[str] = Counter()

    def run_once(
        self, kind: str, identity: object, work: Callable[[Path], QaRecord]
    ) -> tuple[Path, QaRecord]:
        """Do some work unless it is done, and return its folder and its record.

        Args:
            kind: "select", "scene" or "mosaic".
            identity: All that the work depends on, as anything that JSON can hold.
            work: Writes its files into the folder that it is given, and returns its record.
        """
        folder = self._root / digest_of([code_version(), kind, identity])
        self._used_folders.add(folder)
        if _is_intact(folder):
            self.reused_counts[kind] += 1
        else:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            record = work(folder)
            manifest = {"record": record, "files": _file_stamps(folder)}
            with atomic_write(folder / _MANIFEST) as draft:
                write_json(draft, manifest)
        return folder, read_json(folder / _MANIFEST)["record"]

    def remove_unused(self) -> None:
        """Delete the work that this run has not asked for."""
        for folder in set(self._root.glob("*")) - self._used_folders:
            shutil.rmtree(folder, ignore_errors=True)


def _is_intact(folder: Path) -> bool:
    """Tell whether work is finished and unchanged. An edit in the output folder shows here too."""
    manifest = folder / _MANIFEST
    return manifest.exists() and read_json(manifest)["files"] == _file_stamps(folder)


def _file_stamps(folder: Path) -> dict[str, list[int]]:
    statuses = {path.name: path.stat() for path in folder.glob("[!.]*")}
    return {name: [status.st_size, status.st_mtime_ns] for name, status in statuses.items()}
