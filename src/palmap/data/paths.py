"""Finds the files that a path, folder or glob names."""

import glob
from pathlib import Path

from palmap.core.errors import InputError

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2")


def required(value: str | None, key: str, meaning: str) -> str:
    if not value:
        raise InputError(f"{key} is not set. Give {meaning} as {key}=PATH.")
    return value


def existing_file(value: str | Path, key: str) -> Path:
    path = Path(value).expanduser()
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{key}: {path} {problem}. Check the path.")
    return path


def find_files(value: str, key: str) -> list[Path]:
    """Return the file, the visible files anywhere under the folder, or the glob's matches."""
    path = Path(value).expanduser()
    matches = [str(path)] if path.exists() else glob.glob(str(path), recursive=True)  # noqa: PTH207
    if not matches:
        raise InputError(f"{key}: {path} does not exist. Check the path.")
    found: set[Path] = set()
    for match in map(Path, matches):
        if match.is_dir():
            # Unlike Path.rglob, this follows linked folders and passes over hidden ones.
            below = glob.glob("**", root_dir=match, recursive=True)  # noqa: PTH207
            found.update(match / name for name in below if not (match / name).is_dir())
        else:
            found.add(match)
    if not found:
        raise InputError(f"{key}: the folder {path} holds no files. Check the path.")
    return sorted(found)


def with_suffix(files: list[Path], *suffixes: str) -> list[Path]:
    return [file for file in files if file.suffix.lower() in suffixes]
