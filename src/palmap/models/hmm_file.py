"""hmm.json."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from palmap.core.errors import InputError
from palmap.core.limits import MAX_CLASSES
from palmap.data.json_files import check_version, read_json, write_json
from palmap.models.hmm import Hmm

FORMAT_VERSION = 1


def write_hmm(path: Path, hmm: Hmm, codes: Sequence[int]) -> None:
    matrices = {name: part.tolist() for name, part in hmm._asdict().items()}
    write_json(path, {"format_version": FORMAT_VERSION, "classes": list(codes), **matrices})


def read_hmm(path: Path) -> tuple[Hmm, list[int]]:
    """Return the HMM and the raster code of each of its classes."""
    content = read_json(path)
    check_version(path, content.get("format_version", 1), FORMAT_VERSION)
    arrays = {}
    for name in ("classes", *Hmm._fields):
        try:
            arrays[name] = np.array(content[name], dtype=float, ndmin=1)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f'{path}: "{name}" is missing, or is not a regular array of numbers. The file '
                "needs classes, initial, transition and emission."
            ) from None
    codes = arrays.pop("classes")
    size = len(codes)
    if codes.ndim > 1 or (codes % 1).any() or not 0 < len(set(codes)) == size <= MAX_CLASSES:
        raise InputError(
            f'{path}: "classes" is {content["classes"]}. Give 1 to {MAX_CLASSES} distinct codes.'
        )
    square = size, size
    shapes: list[list[tuple[int, ...]]] = [[(size,)], [square], [square, (size, size + 1)]]
    for (name, array), allowed in zip(arrays.items(), shapes, strict=True):
        if array.shape not in allowed:
            raise InputError(
                f'{path}: "{name}" has the shape {array.shape}, and {size} classes need '
                f"{' or '.join(map(str, allowed))}."
            )
        for number, row in enumerate(np.atleast_2d(array), 1):
            if not ((row >= 0).all() and abs(row.sum() - 1) <= 0.011):
                raise InputError(
                    f'{path}: row {number} of "{name}" is {row.tolist()}. '
                    "Give probabilities that sum to 1."
                )
    return Hmm(*map(torch.from_numpy, arrays.values())), codes.astype(int).tolist()


def read_hmm_for_codes(path: Path, codes: Sequence[int]) -> Hmm:
    """Read an HMM whose classes are exactly `codes`, and put them in that order."""
    hmm, found = read_hmm(path)
    if sorted(found) != sorted(codes):
        raise InputError(f"{path} has the classes {found}, but the model has {list(codes)}.")
    order = [found.index(code) for code in codes]
    symbols = [*order, len(order)][: hmm.emission.shape[1]]
    return Hmm(hmm.initial[order], hmm.transition[order][:, order], hmm.emission[order][:, symbols])
