"""Registers a scene: control points, the model, and the check on the resampled image.

As in LAPAN (2014, section 6.3.2), the check points are independent of those that fit the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.engine.runner import Runner, Step
from palmap.methods.prepare.corrections.control_points import match_chip
from palmap.methods.prepare.corrections.registration import (
    TERM_NAMES,
    ShiftModel,
    fit_shift,
    is_true_match,
)
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.passes.reading import SceneReader
from palmap.methods.prepare.passes.reference_cells import (
    ReferenceCell,
    choose_bands,
    read_reference_cells,
)
from palmap.methods.prepare.qa import QaRecord, add_verdict
from palmap.methods.prepare.settings import RegisterSettings

_MIN_CONTROL_POINTS = 4
_MIN_CHECK_POINTS = 2
_SHIFT_COLUMNS = ["down", "across"]


class Registration(NamedTuple):
    """The outcome of the step `register`.

    Attributes:
        shift: The model; None if too few control points agree on one.
        record: The step's figures and verdict.
        points: The control and check points, with their places and their residuals in metres.
    """

    shift: ShiftModel | None
    record: QaRecord
    points: pd.DataFrame


class _Point(NamedTuple):
    """A `ChipMatch` in the pixels of the whole scene, with the height of its ground."""

    row: float
    col: float
    down: float
    across: float
    correlation: float
    height_m: float


def register_scene(
    runner: Runner, reader: SceneReader, references: Sequence[RawScene], settings: RegisterSettings
) -> Registration:
    """Fit the shift that moves a scene onto its reference, and check it on other points.

    Args:
        runner: Runs the matching.
        reader: The scene, as yet without a shift.
        references: The scenes of `reference.path`. Those that overlap this one are used.
        settings: The size of the chips, and what passes.
    """
    scene = reader.scene
    band, reference = choose_bands(scene, references)
    cells = read_reference_cells(runner, scene, reference, references, settings)

    controls = _match_cells(runner, _MatchCell(reader, band, settings), cells, is_check=False)
    matched_count = int(controls["kept"].sum())
    shift = _fit_and_reject(controls, scene) if matched_count >= _MIN_CONTROL_POINTS else None
    inlier_count = int(controls["kept"].sum())
    figures: QaRecord = {
        "band": band,
        "points_tried": len(controls),
        "points_matched": matched_count,
        "points_kept": inlier_count,
    }
    if shift is None or inlier_count < max(_MIN_CONTROL_POINTS, matched_count / 2):
        reason = (
            f"only {inlier_count} of {len(controls)} control points match and agree. If the scene "
            "is far off, raise register.search; if it has changed much, lower register.correlation"
        )
        return Registration(
            None, add_verdict(figures, False, reason), _points_table(controls, scene)
        )

    modelled_shifts = _model_at_points(shift, controls)
    controls[_SHIFT_COLUMNS] -= modelled_shifts  # which leaves their residuals
    figures |= _shift_figures(shift, modelled_shifts[controls["kept"]], scene)

    registered = replace(reader, shift=shift)
    checks = _match_cells(runner, _MatchCell(registered, band, settings), cells, is_check=True)
    _reject_false_matches(checks)
    record = _check_residuals(figures, checks, settings)
    return Registration(shift, record, _points_table(pd.concat([controls, checks]), scene))


@dataclass
class _MatchCell(Step[ReferenceCell, _Point | None]):
    """Matches the best feature of a cell in one band, if it has a feature."""

    reader: SceneReader
    band: str
    settings: RegisterSettings

    def __call__(self, cell: ReferenceCell) -> _Point | None:
        index = list(self.reader.scene.bands).index(self.band)
        values, _ = self.reader.read_registered(cell.window, slice(index, index + 1))
        match = match_chip(values[0], cell.reference, self.settings)
        if match is None:
            return None
        row = cell.window.row_off + match.row
        col = cell.window.col_off + match.col
        true_pixel = Window(round(col + match.across), round(row + match.down), 1, 1)
        height_m = self.reader.read_heights(true_pixel).item()
        return _Point(row, col, match.down, match.across, match.correlation, height_m)


def _match_cells(
    runner: Runner, step: _MatchCell, cells: Sequence[ReferenceCell], is_check: bool
) -> pd.DataFrame:
    """Match the control cells or the check cells.

    Returns:
        The fields of `_Point`, "check", and "kept" for the points that correlate well enough.
    """
    title = f"{step.reader.scene.name}: {'check' if is_check else 'control'} points"
    chosen_cells = [cell for cell in cells if cell.is_check == is_check]
    points = sorted(point for _, point in runner.run(title, step, chosen_cells) if point)
    table = pd.DataFrame(points, columns=list(_Point._fields), dtype=float)
    return table.assign(check=is_check, kept=table["correlation"] >= step.settings.correlation)


def _fit_and_reject(controls: pd.DataFrame, scene: RawScene) -> ShiftModel:
    """Fit the model to the "kept" control points, and unmark those that disagree with it."""
    matched = controls["kept"].to_numpy(copy=True)
    points = controls.loc[matched, ["row", "col", "down", "across", "height_m"]].to_numpy()
    shift, inliers = fit_shift(points, scene.grid.shape)
    controls.loc[matched, "kept"] = inliers
    return shift


def _reject_false_matches(checks: pd.DataFrame) -> None:
    matched = checks["kept"].to_numpy(copy=True)
    if matched.any():
        checks.loc[matched, "kept"] = is_true_match(checks.loc[matched, _SHIFT_COLUMNS].to_numpy())


def _model_at_points(shift: ShiftModel, points: pd.DataFrame) -> np.ndarray:
    """Return the (point, 2) rows and columns that the model gives where the points belong."""
    rows = (points["row"] + points["down"]).to_numpy()
    cols = (points["col"] + points["across"]).to_numpy()
    return np.column_stack(shift.predict(rows, cols, points["height_m"].to_numpy()))


def _shift_figures(shift: ShiftModel, point_shifts: np.ndarray, scene: RawScene) -> QaRecord:
    mean_down, mean_across = point_shifts.mean(axis=0)
    north_per_row_m, east_per_col_m = scene.pixel_steps_m
    return {
        "shift_east_m": mean_across * east_per_col_m,
        "shift_north_m": mean_down * north_per_row_m,
        "model_rows_cols": dict(zip(TERM_NAMES, shift.weights.tolist(), strict=True)),
    }


def _check_residuals(
    figures: QaRecord, checks: pd.DataFrame, settings: RegisterSettings
) -> QaRecord:
    """Return the step's record: its figures so far, and the verdict of the check points."""
    residuals = checks.loc[checks["kept"], _SHIFT_COLUMNS].to_numpy()
    figures = figures | {"check_points": len(residuals)}
    if len(residuals) < _MIN_CHECK_POINTS:
        reason = (
            f"only {len(residuals)} check points match. Lower register.chip or register.correlation"
        )
        return add_verdict(figures, False, reason)
    rms = np.sqrt((residuals**2).sum(axis=1).mean())
    bias = np.hypot(*residuals.mean(axis=0))
    figures |= {"rms_pixels": rms, "systematic_shift_pixels": bias}
    passed = rms <= settings.max_rms and bias <= settings.max_shift
    reason = f"the check points are {rms:.2f} pixels off, and {bias:.2f} in one direction"
    return add_verdict(figures, passed, reason)


def _points_table(points: pd.DataFrame, scene: RawScene) -> pd.DataFrame:
    """Return the points as the user gets them: in degrees, with residuals in metres."""
    longitudes, latitudes = scene.grid.centres(points["row"].to_numpy(), points["col"].to_numpy())
    north_per_row_m, east_per_col_m = scene.pixel_steps_m
    table = points[["check", "kept", "correlation"]].assign(
        longitude=longitudes,
        latitude=latitudes,
        residual_east_m=points["across"] * east_per_col_m,
        residual_north_m=points["down"] * north_per_row_m,
    )
    return table.round(6)
