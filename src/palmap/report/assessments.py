"""Reads assessment.json, whose intervals the reports of several commands show."""

from pathlib import Path
from typing import Any

from palmap.data.json_files import check_version, read_json
from palmap.data.paths import existing_file

FORMAT_VERSION = 1


def read_assessment(run: Path, key: str) -> dict[str, Any]:
    content = read_json(path := existing_file(run / "assessment.json", key))
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    return content
