"""JSON files, read with errors that name them."""

import json
from pathlib import Path
from typing import Any

from palmap.core.errors import InputError
from palmap.data.text import read_text


def read_json(path: Path) -> dict[str, Any]:
    """Return the object that a JSON file holds, however its text was saved."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is truncated or is not JSON ({error}). Check the file."
        ) from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, in braces. Check the file.")
    return content


def write_json(path: Path, content: dict[Any, Any]) -> None:
    """Write indented UTF-8 JSON. NaN raises ValueError; `as_json` removes it."""
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def as_json(content: object) -> Any:
    """Turn NumPy's numbers into Python's, with seven digits, and NaN into None."""
    text = json.dumps(content, default=lambda number: number.tolist())
    return json.loads(
        text,
        parse_float=lambda digits: float(f"{float(digits):.7g}"),
        parse_constant=lambda _: None,
    )


def check_version(path: Path, version: object, newest: int) -> None:
    """Refuse a stored file of a format that this palmap cannot read.

    Args:
        path: The file, for the error.
        version: Its `format_version`.
        newest: The newest version of that format which is known.
    """
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise InputError(
            f"{path} has format_version {version}, and this palmap reads up to {newest}. "
            "Upgrade palmap, or check that it is the right file."
        )
