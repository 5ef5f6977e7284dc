"""The hidden folder in `out` that holds the saved stages of an unfinished training run."""

import logging
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from palmap.core.errors import InputError
from palmap.training.saved_stages import list_stage_files

log = logging.getLogger(__name__)

_FOLDER_PREFIX = ".resume-"
_RUN_ID_LENGTH = 12


@contextmanager
def resume_folder(out: Path, identity: str) -> Iterator[Path]:
    """Yield the folder for a run's saved stages. It stays only if running again can help.

    A run that succeeds also removes the folders of unfinished runs with other settings.

    Args:
        out: The run's output folder.
        identity: The digest of the run's settings.
    """
    folder = out / f"{_FOLDER_PREFIX}{identity}"
    stale_folders = [path for path in out.glob(f"{_FOLDER_PREFIX}*") if path != folder]
    if stale_folders and not folder.exists():
        log.warning("%s holds an unfinished run with other settings, so this one starts anew", out)
    is_resumed = bool(list_stage_files(folder))
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    except BaseException as error:
        # Bad input would fail again, but must not cost the work of an earlier attempt.
        is_worth_resuming = is_resumed or not isinstance(error, InputError)
        if is_worth_resuming and list_stage_files(folder):
            log.info("To resume, run the same command again with out=%s", out)
        else:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    for path in (folder, *stale_folders):
        shutil.rmtree(path, ignore_errors=True)


def run_id(folder: Path) -> str:
    """Return the run's random id, which is stored in its resume folder so that it lasts."""
    path = folder / "run_id"
    if not (path.exists() and path.read_text()):
        path.write_text(uuid.uuid4().hex[:_RUN_ID_LENGTH])
    return path.read_text()


def drop_stale_stages(folder: Path, inputs_digest: str) -> None:
    """Delete the saved stages unless they were trained on the inputs with this digest."""
    digest_file = folder / "inputs"
    stage_files = list_stage_files(folder)
    if stage_files and not (digest_file.exists() and digest_file.read_text() == inputs_digest):
        log.warning("The inputs have changed since this run was stopped, so it starts anew")
        for path in stage_files:
            path.unlink()
    digest_file.write_text(inputs_digest)
