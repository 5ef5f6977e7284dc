"""Finds the scenes to prepare, and those of the reference."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from palmap.core.errors import InputError
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.settings import DataSettings
from palmap.methods.prepare.inputs.metadata import raw_scene, scene_names
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import PrepareSettings


class Found(NamedTuple):
    """The scenes by date; why others cannot be described, by name; and the unreadable files."""

    scenes: list[RawScene]
    failed: dict[str, str]
    unreadable: list[str]


def find_scenes(
    data: DataSettings, settings: PrepareSettings, without: Sequence[Path] = ()
) -> Found:
    # The grid that the user asks for is the mosaic's. Each scene stays on its own.
    own = replace(data, crs=None, resolution=None, grid=None, mosaic=False)
    if isinstance(found := discover_scenes(own, raw=True, without=without), Path):
        raise InputError(f"{found} is no imagery. Give scenes, or a folder of them.")
    pairs = [(scene, cube) for cube in found.cubes for scene in cube.tile_scenes]
    pairs.sort(key=lambda pair: (pair[0].date, pair[0].name))
    scenes, failed = [], {}
    for name, pair in zip(scene_names([scene for scene, _ in pairs]), pairs, strict=True):
        try:
            scenes.append(raw_scene(name, *pair, settings))
        except InputError as error:
            failed[name] = str(error)
    return Found(scenes, failed, found.faults)


def find_references(location: str) -> list[RawScene]:
    try:
        scenes, failed, unreadable = find_scenes(DataSettings(location), PrepareSettings())
    except InputError as error:
        raise InputError(str(error).replace("data.path", "reference.path")) from error
    if faults := [*unreadable, *failed.values()]:
        raise InputError(f"reference.path: {faults[0]}")
    return scenes
