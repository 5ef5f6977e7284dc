"""Extracted samples on disk, so that the jobs of a sweep read the imagery once between them."""

import hashlib
import logging
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.core.sizes import parse_size
from palmap.data.fingerprint import (
    code_version,
    digest_of,
    file_stamps,
    files_with_sidecars,
    is_catalogue,
)
from palmap.data.json_files import read_json, write_json
from palmap.data.labels.label_maps import is_label_raster
from palmap.data.paths import require_setting
from palmap.data.samples.training_set import SampleRequest, TrainingSet
from palmap.data.samples.training_sources import extract_training_set
from palmap.data.settings import CacheSettings
from palmap.data.sources import open_data, open_imagery

log = logging.getLogger(__name__)

_INDEX, _VALUES = "entry.json", "values.npy"
_PARTS = [field.name for field in fields(TrainingSet) if field.type is Samples]


def extract_to_cache(request: SampleRequest, cache: CacheSettings, scratch: Path) -> Path:
    """Return a folder for `load_samples`. Without a cache, it is made under `scratch`."""
    location = require_setting(request.data.path, "data.path", "imagery or a series table")
    root = _writable_root(cache) or scratch
    source: Callable = partial(open_data, request.data)
    if is_catalogue(location):
        cubes = open_imagery(request.data)
        files = sorted({Path(file.path) for cube in cubes for file in cube.headers})
        scenes = [(cube.name, str(cube.grid), cube.dates.astype(str).tolist()) for cube in cubes]
        seen, source = [file_stamps(files), scenes], cubes.copy
    else:
        seen = [file_stamps(files_with_sidecars(location, "data.path"))]
    entry = root / digest_of([code_version(ignoring="models"), seen, *_choices(request)])
    with _locked(entry):
        if _is_whole(entry):
            log.info("Using the samples cached in %s", entry)
            for message in read_json(entry / _INDEX)["warnings"]:
                log.warning("%s", message)
        else:
            _store(entry, lambda allocate: extract_training_set(source(), request, allocate))
        # The file system's own clock ticks too slowly to order two uses.
        try:
            os.utime(entry, ns=(time.time_ns(),) * 2)
        except PermissionError:  # only its owner may choose the time
            os.utime(entry)
    _make_room(root, entry, parse_size("cache.size", cache.size))
    return entry


def load_samples(entry: Path) -> TrainingSet:
    """Open the samples. Their values stay on disk until they are read."""
    index = read_json(entry / _INDEX)
    source = np.load(entry / _VALUES, mmap_mode="r").transpose(1, 2, 0)
    parts = {}
    for name in _PARTS:
        info = pd.read_parquet(entry / f"{name}.parquet")
        selection = info.pop("stored_at").to_numpy()
        parts[name] = Samples(source, np.array(index["days"]), (*index["bands"],), info, selection)
    return TrainingSet(Calendar(index["year_start"], tuple(index["calendar"])), **parts)


def content_digest(entry: Path) -> str:
    """Return what two entries share if they hold the same samples."""
    return str(read_json(entry / _INDEX)["digest"])


def _choices(request: SampleRequest) -> Iterator[object]:
    """Yield all but the imagery that decides which samples are read."""
    data, labels = asdict(request.data), asdict(request.labels)
    for key in ("path", "folds", "check_scale", "retries"):
        del data[key]
    yield data, labels, request.every_year
    for section, values in (("data", data), ("labels", labels)):
        for key in ("path", "dates", "area", "grid", "plantation_map"):
            if values.get(key):
                with suppress(InputError):  # a date and no file, or the reader will refuse it
                    yield file_stamps(files_with_sidecars(values[key], f"{section}.{key}"))
    with suppress(InputError):
        if request.labels.path and is_label_raster(request.labels.path):
            yield asdict(request.legend)


def _writable_root(cache: CacheSettings) -> Path | None:
    if not cache.enabled:
        return None
    root = Path(cache.path or user_cache_path("palmap")).expanduser() / "samples"
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        log.warning("Samples are not cached in %s (%s). Set cache.path.", root, error.strerror)
        return None
    return root


def _lock_of(entry: Path) -> FileLock:
    return FileLock(entry.with_suffix(".lock"))


@contextmanager
def _locked(entry: Path) -> Iterator[None]:
    lock = _lock_of(entry)
    try:
        lock.acquire(timeout=1)
    except Timeout:
        log.info("Waiting for another job, which is reading the same samples")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _sizes(entry: Path) -> dict[str, int]:
    return {path.name: path.stat().st_size for path in entry.iterdir() if path.name != _INDEX}


def _is_whole(entry: Path) -> bool:
    try:
        return bool(read_json(entry / _INDEX)["sizes"] == _sizes(entry))
    except (InputError, KeyError, OSError):
        return False


def _store(entry: Path, read: Callable[[Callable], TrainingSet]) -> None:
    """Fill an entry. Its index is written last, and without one it counts as absent."""
    shutil.rmtree(entry, ignore_errors=True)
    entry.mkdir()

    def allocate(days: int, bands: int, count: int) -> np.ndarray:
        # A sample's values lie together, because training reads samples in random order.
        path, shape = entry / _VALUES, (count, days, bands)
        values = np.lib.format.open_memmap(path, "w+", np.float32, shape)
        try:  # a full disk would otherwise end the process at the first write
            with path.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
        except OSError as error:
            raise InputError(
                f"The samples need {values.nbytes / 1e9:.1f} GB in {entry.parent} "
                f"({error.strerror}). Set cache.path, or lower labels.per_type."
            ) from error
        values[:] = np.nan
        return values.transpose(1, 2, 0)

    try:
        with _recording_warnings() as warnings:
            data = read(allocate)
        for name in _PARTS:
            part = getattr(data, name)
            part.info.assign(stored_at=part.source_indices).to_parquet(entry / f"{name}.parquet")
        digests = []
        for path in sorted(entry.iterdir()):
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha1").hexdigest())
        index = {
            "days": data.labelled.days.tolist(),
            "bands": data.labelled.bands,
            "year_start": data.calendar.year_start,
            "calendar": data.calendar.days,
        }
        checks = {"digest": digest_of([index, digests]), "sizes": _sizes(entry)}
        write_json(entry / _INDEX, index | checks | {"warnings": warnings})
    except BaseException:
        shutil.rmtree(entry, ignore_errors=True)
        raise


@contextmanager
def _recording_warnings() -> Iterator[list[str]]:
    messages: list[str] = []

    class Recorder(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    recorder, readers = Recorder(logging.WARNING), logging.getLogger("palmap")
    readers.addHandler(recorder)
    try:
        yield messages
    finally:
        readers.removeHandler(recorder)


def _make_room(root: Path, spared: Path, size: int) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    with suppress(FileNotFoundError):  # another job is doing the same
        entries = [path for path in root.iterdir() if re.fullmatch("[0-9a-f]{32}", path.name)]
        for entry in sorted(entries, key=lambda path: (path != spared, -path.stat().st_mtime)):
            size -= sum(_sizes(entry).values())
            if size < 0 and entry != spared:
                with suppress(Timeout), _lock_of(entry).acquire(timeout=0):
                    shutil.rmtree(entry, ignore_errors=True)
