"""JSON files, read with errors that name them."""

import json
from pathlib import Path
from typing import Any

from palmap.core.errors import InputError
from palmap.data.text import read_text


def read_json(path: Path) -> dict[str, Any]:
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
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def as_json(content: object) -> Any:
    """Turn NumPy's numbers into Python's, with seven digits, and NaN into None."""
    text = json.dumps(content, default=lambda number: number.tolist())
    return json.loads(
        text, parse_float=lambda n: float(f"{float(n):.7g}"), parse_constant=lambda _: None
    )


def check_version(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{path} has format_version {found}, and this palmap reads up to {newest}. "
            "Upgrade palmap, or check that it is the right file."
        )
