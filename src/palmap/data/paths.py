"""Finds the files that a path, folder or glob names."""

import glob
from itertools import islice
from pathlib import Path

from palmap.core.errors import InputError
from palmap.core.limits import MAX_FILES

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2")
KML, GEOJSON = (".kml", ".kmz"), (".geojson", ".json")
VECTOR_SUFFIXES = (".gpkg", ".shp", ".fgb", ".zip", *KML, *GEOJSON)


def require_setting(value: str | None, key: str, meaning: str) -> str:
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
    matches = [str(path)] if path.exists() else _matches(str(path), None, key)
    if not matches:
        raise InputError(f"{key}: {path} does not exist. Check the path.")
    found: set[Path] = set()
    for match in map(Path, matches):
        if match.is_dir():
            # Unlike Path.rglob, this follows linked folders and passes over hidden ones.
            below = _matches("**", match, key)
            found.update(match / name for name in below if not (match / name).is_dir())
        else:
            found.add(match)
    if not found:
        raise InputError(f"{key}: the folder {path} holds no files. Check the path.")
    return sorted(found)


def _matches(pattern: str, folder: Path | None, key: str) -> list[str]:
    found = glob.iglob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    if len(names := list(islice(found, MAX_FILES + 1))) > MAX_FILES:
        raise InputError(
            f"{key}: {folder or pattern} holds more than {MAX_FILES:,} files, which is the limit. "
            "Name a part of it."
        )
    return names


def filter_by_suffix(files: list[Path], *suffixes: str) -> list[Path]:
    return [file for file in files if file.suffix.lower() in suffixes]
