"""Finished work of `prepare`, kept so that a rerun skips it."""

import os
import shutil
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from palmap.data.fingerprint import code_version, digest_of
from palmap.data.json_files import read_json, write_json
from palmap.engine.store import atomic_write

Record = dict[str, Any]


class Kept:
    """A folder for each piece of work, named after all that it depends on.

    Its files are hard links to those in the output folder, so they take no more room.
    """

    def __init__(self, out: Path) -> None:
        self.folder, self.used = out.absolute() / ".prepared", set[Path]()
        self.counts = Counter[tuple[str, bool]]()

    def work(
        self, kind: str, identity: object, do: Callable[[Path], Record]
    ) -> tuple[Path, Record]:
        """Return the folder and the record of some work, and `do` it there unless it is done."""
        own = self.folder / digest_of([code_version(), kind, identity])
        self.used.add(own)
        reused = _is_whole(own)
        if not reused:
            shutil.rmtree(own, ignore_errors=True)
            own.mkdir(parents=True)
            content = {"record": do(own), "files": _stamps(own)}
            with atomic_write(own / ".json") as draft:
                write_json(draft, content)
        self.counts[kind, reused] += 1
        return own, read_json(own / ".json")["record"]

    def drop_the_rest(self) -> None:
        for other in set(self.folder.glob("*")) - self.used:
            shutil.rmtree(other, ignore_errors=True)


def link(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:  # the file system has no hard links
        shutil.copyfile(source, target)


def _is_whole(folder: Path) -> bool:
    """A file that was edited through its other name has changed here too."""
    return (folder / ".json").exists() and read_json(folder / ".json")["files"] == _stamps(folder)


def _stamps(folder: Path) -> dict[str, list[int]]:
    found = {path.name: path.stat() for path in folder.glob("[!.]*")}
    return {name: [status.st_size, status.st_mtime_ns] for name, status in found.items()}
