"""Reads and writes hmm.json. Users may write one by hand, so everything in it is checked."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from palmap.core.errors import InputError
from palmap.core.limits import MAX_CLASSES
from palmap.data.json_files import check_version, read_json, write_json
from palmap.models.hmm import Hmm

FORMAT_VERSION = 1

_ROW_SUM_TOLERANCE = 0.011  # three times 0.33 passes


def write_hmm(path: Path, hmm: Hmm, codes: Sequence[int]) -> None:
    """Write an HMM as JSON.

    Args:
        path: The file to write.
        hmm: Its fields become the file's keys.
        codes: The raster code of each class, in the HMM's order.
    """
    matrices = {name: matrix.tolist() for name, matrix in hmm._asdict().items()}
    write_json(path, {"format_version": FORMAT_VERSION, "classes": list(codes), **matrices})


def read_hmm(path: Path) -> tuple[Hmm, list[int]]:
    """Return the HMM in a file, and the raster code of each of its classes."""
    content = read_json(path)
    check_version(path, content.get("format_version", 1), FORMAT_VERSION)
    codes = _read_array(path, content, "classes")
    matrices = {name: _read_array(path, content, name) for name in Hmm._fields}

    class_count = len(codes)
    are_integers = codes.ndim == 1 and not (codes % 1).any()
    if not (are_integers and len(set(codes)) == class_count and 0 < class_count <= MAX_CLASSES):
        raise InputError(
            f'{path}: "classes" is {content["classes"]}. Give 1 to {MAX_CLASSES} distinct codes.'
        )
    for name, matrix in matrices.items():
        _check_shape(path, name, matrix, class_count)
        _check_probabilities(path, name, matrix)
    hmm = Hmm(**{name: torch.from_numpy(matrix) for name, matrix in matrices.items()})
    return hmm, codes.astype(int).tolist()


def read_hmm_for_codes(path: Path, codes: Sequence[int]) -> Hmm:
    """Read an HMM whose classes are exactly `codes`, and put them in that order."""
    hmm, file_codes = read_hmm(path)
    if sorted(file_codes) != sorted(codes):
        raise InputError(f"{path} has the classes {file_codes}, but the model has {list(codes)}.")
    class_order = [file_codes.index(code) for code in codes]
    symbol_order = list(class_order)
    if hmm.emission.shape[1] > len(codes):
        symbol_order.append(len(codes))  # "unknown" stays last
    return Hmm(
        initial=hmm.initial[class_order],
        transition=hmm.transition[class_order][:, class_order],
        emission=hmm.emission[class_order][:, symbol_order],
    )


def _read_array(path: Path, content: dict[str, Any], name: str) -> np.ndarray:
    try:
        return np.array(content[name], dtype=float, ndmin=1)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f'{path}: "{name}" is missing, or is not a regular array of numbers. The file '
            "needs classes, initial, transition and emission."
        ) from None


def _check_shape(path: Path, name: str, matrix: np.ndarray, class_count: int) -> None:
    allowed_shapes: dict[str, list[tuple[int, ...]]] = {
        "initial": [(class_count,)],
        "transition": [(class_count, class_count)],
        "emission": [(class_count, class_count), (class_count, class_count + 1)],
    }
    if matrix.shape not in allowed_shapes[name]:
        raise InputError(
            f'{path}: "{name}" has the shape {matrix.shape}, and {class_count} classes need '
            f"{' or '.join(map(str, allowed_shapes[name]))}."
        )


def _check_probabilities(path: Path, name: str, matrix: np.ndarray) -> None:
    for number, row in enumerate(np.atleast_2d(matrix), 1):
        if not ((row >= 0).all() and abs(row.sum() - 1) <= _ROW_SUM_TOLERANCE):
            raise InputError(
                f'{path}: row {number} of "{name}" is {row.tolist()}. '
                "Give probabilities that sum to 1."
            )
