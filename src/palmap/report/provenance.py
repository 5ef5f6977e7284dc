"""The model, the inputs and the config that made a run's results."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from palmap.data.json_files import read_json
from palmap.data.text import read_text
from palmap.report.page import Heading, Listing, PagePart, Table

_INPUT = re.compile(r"checkpoint|.*\.(path|labels|plantation_map|folds|dates|broad|strict)")


def read_record(folder: Path) -> str:
    return read_text(folder / "config.yaml") if (folder / "config.yaml").is_file() else ""


def parse_record(record: str) -> dict[str, Any]:
    """Read a config.yaml. One that is absent or damaged says nothing."""
    try:
        content = yaml.safe_load(record)
    except yaml.YAMLError:
        return {}
    return content if isinstance(content, dict) else {}


def describe_run(record: str, folder: Path) -> list[PagePart]:
    if not (rows := dict(_facts(parse_record(record), folder))):
        return []
    return [Heading("How this was made"), _table(rows), Listing("Configuration", record)]


def describe_runs(folders: Mapping[str, Path]) -> list[PagePart]:
    records = {step: read_record(folder) for step, folder in folders.items()}
    rows = {
        f"{step}: {name}": value
        for step, record in records.items()
        for name, value in _facts(parse_record(record), folders[step])
        if name != "Command"
    }
    return [_table(rows), *(Listing(f"Configuration of {s}", text) for s, text in records.items())]


def _facts(config: Mapping[str, Any], folder: Path) -> Iterator[tuple[str, str]]:
    if config:
        yield "Command", f"palmap {config.get('command')}, version {config.get('palmap_version')}"
    for section, own in config.items():
        keys = (
            {f"{section}.{k}": v for k, v in own.items()}
            if isinstance(own, dict)
            else {section: own}
        )
        yield from (
            (key, str(value)) for key, value in keys.items() if value and _INPUT.fullmatch(key)
        )
    if (folder / "summary.json").is_file() and (
        model := read_json(folder / "summary.json").get("model")
    ):
        yield "Model", f"{', '.join(model['encoders'])}, on {', '.join(model['bands'])}"
        yield "SHA-256 of its weights", model["weights_sha256"]


def _table(rows: Mapping[str, str]) -> Table:
    return Table(pd.DataFrame({"": rows}), wraps=True)
