"""The hidden folder in `out` from which a killed training run goes on."""

import logging
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from palmap.core.errors import InputError
from palmap.training.saved_stages import SUFFIX

log = logging.getLogger(__name__)

_PREFIX = ".resume-"


@contextmanager
def resume_folder(out: Path, identity: str) -> Iterator[Path]:
    """Yield the folder of the run with this identity. It stays only if running again can help."""
    folder = out / f"{_PREFIX}{identity}"
    others = [path for path in out.glob(f"{_PREFIX}*") if path != folder]
    if others and not folder.exists():
        log.warning("%s holds an unfinished run with other settings, so this one starts anew", out)
    had_stages = any(folder.glob(f"*{SUFFIX}"))
    folder.mkdir(exist_ok=True)
    spent = [folder]
    try:
        yield folder
        spent += others
    except BaseException as error:
        # Bad input would fail again, but must not cost the work of an earlier attempt.
        useful = had_stages or not isinstance(error, InputError)
        if useful and any(folder.glob(f"*{SUFFIX}")):
            log.info("To resume, run the same command again with out=%s", out)
            spent = []
        raise
    finally:
        for path in spent:
            shutil.rmtree(path, ignore_errors=True)


def run_id(folder: Path) -> str:
    """Return a name that the run keeps when it resumes."""
    path = folder / "run_id"
    if not (path.exists() and path.read_text()):
        path.write_text(uuid.uuid4().hex[:12])
    return path.read_text()


def drop_stale_stages(folder: Path, digest: str) -> None:
    """Drop the saved stages unless they were trained on the inputs with this digest."""
    path, stages = folder / "inputs", list(folder.glob(f"*{SUFFIX}"))
    if stages and not (path.exists() and path.read_text() == digest):
        log.warning("The inputs have changed since this run was stopped, so it starts anew")
        for stage in stages:
            stage.unlink()
    path.write_text(digest)
