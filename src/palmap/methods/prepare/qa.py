"""The quality assurance of a run: each step's figures and verdict, as qa.json holds them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from palmap.data.json_files import write_json
from palmap.methods.prepare import output_files
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import STEPS, PrepareSettings

FORMAT_VERSION = 1

# An object of qa.json. That of a step or a scene has "pass", and a "reason" if that is false.
QaRecord = dict[str, Any]


def add_verdict(figures: QaRecord, passed: object, reason: str = "") -> QaRecord:
    """Return a step's record.

    Args:
        figures: Its parameters and measurements.
        passed: Whether the scene passes it.
        reason: Why not. It is recorded only if the scene fails.
    """
    record = {"pass": bool(passed), **figures}
    if not passed:
        record["reason"] = reason
    return record


def skip_records(reasons: Mapping[str, str]) -> QaRecord:
    """Return, by step, the records of the steps that a scene skips for some reasons."""
    return {step: {"pass": True, "skipped": reason} for step, reason in reasons.items()}


def refusal_records(reasons: Mapping[str, str]) -> dict[str, QaRecord]:
    """Return, by scene, the records of the scenes that were refused before any step."""
    return {name: {"pass": False, "reason": reason} for name, reason in reasons.items()}


def scene_record(scene: RawScene, step_records: QaRecord) -> QaRecord:
    """Return a scene's record: whether it passes, what it is, and its steps in their order.

    A "reason" beside the steps' records is that of an error that ended the work.
    """
    steps = {step: step_records[step] for step in STEPS if step in step_records}
    reasons = [f"{name}: {step['reason']}" for name, step in steps.items() if not step["pass"]]
    if "reason" in step_records:
        reasons.append(step_records["reason"])

    record: QaRecord = {"pass": not reasons}
    if reasons:
        record["reason"] = reasons[0].rstrip(".") + "."
    record["product"] = scene.product
    record["date"] = None if scene.date is None else str(scene.date)
    record["values"] = scene.level
    return record | steps


def is_selected(record: QaRecord) -> bool:
    """Tell from a scene's record whether it was selected. Without that step, every scene is."""
    return bool(record.get("select", {}).get("selected", True))


def write_qa(
    folder: Path,
    settings: PrepareSettings,
    scenes: Mapping[str, QaRecord],
    mosaics: Mapping[str, QaRecord],
    unreadable: Sequence[str],
) -> None:
    """Write qa.json.

    Args:
        folder: The run's folder.
        settings: They name the steps.
        scenes: Each scene's record, by its name.
        mosaics: Each mosaic's record, by its year.
        unreadable: A message for each file that could not be read.
    """
    content = {
        "format_version": FORMAT_VERSION,
        "steps": settings.steps_to_run,
        "scenes": scenes,
        "mosaics": mosaics,
        "unreadable": unreadable,
    }
    write_json(folder / output_files.QA, content)
