"""The JSON tag in which a prepared raster records what a later run must know of it."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from palmap.data.json_files import as_json
from palmap.methods.prepare.inputs.raw_scene import RawScene, SunPosition


def scene_tag(scene: RawScene, steps: Sequence[str]) -> str:
    """Return the tag of a scene that has had some steps in this run."""
    # A scene may always be registered again, to another reference.
    steps_done = [step for step in (*scene.steps_done, *steps) if step != "register"]
    content = {
        "level": scene.level,
        "satellite": scene.satellite,
        "sun": scene.sun,
        "centre": scene.centre,
        "steps": steps_done,
    }
    return json.dumps(as_json(content))


def mosaic_tag(scene_tags: Sequence[str]) -> str:
    """Return the tag of a mosaic: the values and the steps that all of its scenes share."""
    first, *later = (json.loads(tag) for tag in scene_tags)
    content = {
        key: value if all(tag[key] == value for tag in later) else None
        for key, value in first.items()
    }
    content["steps"] = [
        step for step in first["steps"] if all(step in tag["steps"] for tag in later)
    ]
    return json.dumps(content)


def restore_from_tag(scene: RawScene, tag: str) -> RawScene:
    """Return a scene with what an earlier run recorded in its file."""
    content = json.loads(tag)
    sun = scene.sun
    if content["sun"]:
        elevation, azimuth = (np.nan if angle is None else angle for angle in content["sun"])
        sun = SunPosition(elevation, azimuth)
    return replace(
        scene,
        satellite=content["satellite"],
        level=content["level"],
        sun=sun,
        centre=tuple(content["centre"]) if content["centre"] else None,
        steps_done=dict.fromkeys(content["steps"], "an earlier run did it"),
    )
