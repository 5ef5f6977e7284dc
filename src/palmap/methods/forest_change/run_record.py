"""forest.json: how each zone's rule was fitted, and a digest that reveals edits to the rules."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from palmap.core.errors import InputError
from palmap.data.fingerprint import digest_of
from palmap.data.json_files import read_json, write_json
from palmap.data.text import read_text
from palmap.methods.forest_change.settings import ForestChangeSettings
from palmap.methods.forest_change.single_date.rules import RULES_FILE

FORMAT_VERSION = 1
RECORD_FILE = "forest.json"


def write_run_record(
    folder: Path, years: Sequence[int], zone_statistics: Mapping[str, Any]
) -> None:
    """Write forest.json.

    Args:
        folder: Where to write. If there are zones, it holds their rules already.
        years: The years of the record.
        zone_statistics: By zone, how well its rule fits. A run on probability maps has none.
    """
    record = {"format_version": FORMAT_VERSION, "years": years, "zones": zone_statistics}
    if zone_statistics:
        record["thresholds_digest"] = digest_of(read_text(folder / RULES_FILE))
    write_json(folder / RECORD_FILE, record)


def protect_edited_rules(out: Path, settings: ForestChangeSettings) -> None:
    """Refuse to replace rules in `out` that an operator has changed, unless they are the input."""
    path = out / RULES_FILE
    input_path = settings.thresholds.path
    is_input = input_path and Path(input_path).expanduser().resolve() == path.resolve()
    if is_input or settings.overwrite or not path.exists():
        return
    written_digest = read_json(out / RECORD_FILE).get("thresholds_digest")
    if written_digest != digest_of(read_text(path)):
        raise InputError(f"{path} was edited. Give it as thresholds.path, with another out.")
