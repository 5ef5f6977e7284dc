"""Where a run of `prepare` works: its output folder, its cache, its scratch and its workers."""

import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from palmap.core.errors import InputError
from palmap.data.json_files import read_json
from palmap.engine.job import SkippedTiles, open_job
from palmap.engine.run_folder import run_folder
from palmap.engine.runner import Runner
from palmap.methods.prepare import output_files
from palmap.methods.prepare.settings import PREPARE, PrepareSettings
from palmap.methods.prepare.work_cache import WorkCache
from palmap.report.run_page import REPORT_FILE


@dataclass(frozen=True)
class Workspace:
    """What the steps of a run share.

    Attributes:
        runner: Hands blocks to the workers.
        cache: The finished work of this run and of earlier ones.
        folder: Where the run's files gather, within the output folder, until it ends.
        scratch_root: The parent of the scratch folders.
    """

    runner: Runner
    cache: WorkCache
    folder: Path
    scratch_root: Path

    def new_scratch(self) -> Path:
        """Return a new scratch folder. A scene's copies take gigabytes, so the earlier ones go.

        It has a name of its own, as the blocks of a scene that failed may still be written.
        """
        shutil.rmtree(self.scratch_root, ignore_errors=True)
        return self.scratch_root / uuid.uuid4().hex

    def publish(self, cache_folder: Path, targets: Mapping[str, str], name: str) -> None:
        """Link the files of a scene or of a mosaic, where it has them, into the run's folder.

        Args:
            cache_folder: Its folder in the cache.
            targets: For each file there, the pattern of its path in the run's folder.
            name: The scene's name or the mosaic's year, for those patterns.
        """
        for file_name, pattern in targets.items():
            if (cache_folder / file_name).exists():
                _link_or_copy(cache_folder / file_name, self.folder / pattern.format(name))


@contextmanager
def open_workspace(settings: PrepareSettings, out: Path) -> Iterator[Workspace]:
    """Start a run in `out`. If it ends well, put its files in place and prune the cache."""
    products = [
        *output_files.FOLDERS,
        *_files_of_earlier_run(out),
        output_files.QA,
        output_files.CLEAR_LAND_TABLE,
        REPORT_FILE,
    ]
    with (
        run_folder(PREPARE, settings, products) as folder,
        open_job(settings, SkippedTiles(False), folder.parent) as job,
    ):
        cache = WorkCache(folder.parent)
        yield Workspace(job.runner, cache, folder, job.scratch_root)
    cache.remove_unused()


def _files_of_earlier_run(out: Path) -> list[str]:
    """Return what an earlier run wrote here, so that none of it passes for this run's."""
    files_by_section = {"scenes": output_files.SCENE_FILES, "mosaics": output_files.MOSAIC_FILES}
    try:
        earlier_qa = read_json(out / output_files.QA)
        return [
            pattern.format(Path(name).name)
            for section, files in files_by_section.items()
            for pattern in files.values()
            for name in earlier_qa[section]
        ]
    except (InputError, OSError, KeyError, TypeError):
        return []


def _link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:  # the file system has no hard links
        shutil.copyfile(source, target)
