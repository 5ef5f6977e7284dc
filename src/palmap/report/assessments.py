"""Reads assessment.json, whose intervals the reports of several commands show."""

from pathlib import Path
from typing import Any

from palmap.data.json_files import check_version, read_json
from palmap.data.paths import existing_file

FORMAT_VERSION = 1
ASSESSMENT_FILE = "assessment.json"


def read_assessment(run: Path, key: str) -> dict[str, Any]:
    """Read the results in an output folder of `palmap assess`, which the setting `key` names."""
    path = existing_file(run / ASSESSMENT_FILE, key)
    assessment = read_json(path)
    check_version(path, assessment.get("format_version"), FORMAT_VERSION)
    return assessment
