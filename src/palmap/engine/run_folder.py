"""A command's output folder, which gets all of a run's files or none."""

import fcntl
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from palmap.core.errors import InputError, format_list
from palmap.data.fingerprint import digest_of
from palmap.engine.command import Command
from palmap.engine.settings import RunSettings

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_STAGING, _LOCK, _NEXT = ".partial-", ".lock", ".next-{}"
# These change how a run is carried out, not what it is.
_INCIDENTAL = (
    *("out", "overwrite", "device", "block", "logger", "cache", "memory"),
    *("executor", "workers", "dask", "on_error", "evidence", "verify", "palmap_version"),
)


def default_output_folder(command: str) -> str:
    return f"outputs/{command}-{datetime.now():%Y%m%d-%H%M%S}"


def output_folder(command: Command, config: RunSettings) -> Path:
    return Path(config.out or default_output_folder(command.name)).expanduser()


@contextmanager
def run_folder(
    command: Command,
    config: RunSettings,
    products: Sequence[str],
    config_name: str = "config.yaml",
    goes_on: bool = False,
) -> Iterator[Path]:
    """Yield a hidden folder to write in, and move its files into `config.out` on success.

    Runs with the same `out` take turns.

    Args:
        products: Every file or folder that the command may write. Another run's results under
            these names are replaced only with `overwrite=true`.
        goes_on: The run continues an earlier one in `out`, whatever the settings of that.
    """
    out = output_folder(command, config)
    record = _record(command, config)
    created = [folder for folder in (out, *out.parents) if not folder.exists()]
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, created)
        try:
            stack.enter_context(_turn_in(out))
            for abandoned in out.glob(f"{_STAGING}*"):
                shutil.rmtree(abandoned, ignore_errors=True)
            stage = Path(tempfile.mkdtemp(prefix=_STAGING, dir=out))
        except OSError as error:
            raise InputError(
                f"out: cannot write in {out} ({error.strerror}). Choose another folder."
            ) from error
        stack.callback(shutil.rmtree, stage, ignore_errors=True)
        existing = [name for name in (*products, config_name) if (out / name).exists()]
        earlier = (out / name for name in (config_name, _NEXT.format(config_name)))
        if existing and not (
            goes_on or config.overwrite or any(_same_run(p, command, record) for p in earlier)
        ):
            raise InputError(
                f"out: {out} already holds {format_list(existing)}, and not from this same command. "
                "Choose another folder, or set overwrite=true to replace them."
            )
        yield stage
        (stage / config_name).write_text(config_text(command, config), encoding="utf-8")
        _publish(stage, out, products, config_name)


def run_identity(command: Command, config: RunSettings) -> str:
    """Return what two runs share if they have the same settings."""
    return digest_of({k: v for k, v in _record(command, config).items() if k not in _INCIDENTAL})


def config_text(command: Command, config: RunSettings) -> str:
    return yaml.safe_dump(_record(command, config), sort_keys=False, allow_unicode=True, width=1000)


def _record(command: Command, config: RunSettings) -> dict[str, Any]:
    head = {
        "format_version": FORMAT_VERSION,
        "command": command.name,
        "palmap_version": version("palmap"),
    }
    return head | command.values_read(config)


@contextmanager
def _turn_in(out: Path) -> Iterator[None]:
    """Hold a lock that ends with the process, however that ends, and leave no file behind."""
    path = out / _LOCK
    while True:
        out.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                log.info("Waiting for another run to finish with %s", out)
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError:
                log.warning("%s cannot be locked, so start no other run there meanwhile", out)
            # The run before may have removed the file that this one waited on.
            if path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno())):
                try:
                    yield
                finally:
                    path.unlink(missing_ok=True)
                return


def _remove_if_empty(folders: Sequence[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _same_run(path: Path, command: Command, record: dict[str, Any]) -> bool:
    try:
        earlier = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError):
        return False
    if not isinstance(earlier, dict):
        return False
    # A key that did not exist when the earlier run was made stood at its default.
    for key, default in command.values_read(command.settings()).items():
        given = earlier.setdefault(key, default)
        if isinstance(default, dict) and isinstance(given, dict) and key in record:
            earlier[key] = {name: given.get(name, default[name]) for name in record[key]}
    return all(earlier.get(key) == record[key] for key in record if key not in _INCIDENTAL)


def _publish(stage: Path, out: Path, products: Sequence[str], config_name: str) -> None:
    """Move the files into place. The config marks a run as whole, so meanwhile it is hidden."""
    hidden = (stage / config_name).replace(out / _NEXT.format(config_name))
    (out / config_name).unlink(missing_ok=True)
    for name in products:
        # A file of an earlier run that this one did not write would pass for this one's.
        if (out / name).is_file() and not (stage / name).exists():
            (out / name).unlink()
    # What is hidden is scratch.
    files = [p for p in stage.rglob("*") if p.is_file() and str(p.relative_to(stage))[0] != "."]
    for path in sorted(files):
        target = out / path.relative_to(stage)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)
    hidden.replace(out / config_name)
