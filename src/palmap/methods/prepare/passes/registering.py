"""Registers a scene: control points, the model, and the check on the resampled image."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window, union

from palmap.core.blocks import overlap, pad_window
from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.rasters.footprints import pixel_extent
from palmap.engine.runner import Runner, Step
from palmap.methods.prepare.corrections import control_points
from palmap.methods.prepare.corrections.registration import (
    FEWEST_CHECKS,
    FEWEST_POINTS,
    fit_shift,
    well_matched,
)
from palmap.methods.prepare.inputs.auxiliary import Aid
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.passes.reading import Pixels
from palmap.methods.prepare.settings import RegisterSettings
from palmap.methods.prepare.work_cache import Record

_COLUMNS = ["row", "col", "down", "across", "correlation", "height"]
# Haze and the seasons change these least, in this order.
_BANDS = "swir1", "swir2", "red", "nir", "green"


class _Cell(NamedTuple):
    """A window, the reference in and around it, and whether it is kept for the check."""

    window: Window
    reference: np.ndarray
    check: bool


@dataclass
class _Cut(Step[Sequence[Window], list[np.ndarray]]):
    reference: Aid
    grid: Grid

    def __call__(self, windows: Sequence[Window]) -> list[np.ndarray]:
        with self.reference.reading(self.grid) as read:
            return list(map(read, windows))


@dataclass
class _Match(Step[_Cell, tuple[float, ...] | None]):
    pixels: Pixels
    band: int
    settings: RegisterSettings

    def __call__(self, cell: _Cell) -> tuple[float, ...] | None:
        own = self.pixels.placed(cell.window, slice(self.band, self.band + 1))[0][0]
        if not (match := control_points.match(own, cell.reference, self.settings)):
            return None
        row, col = cell.window.row_off + match.row, cell.window.col_off + match.col
        there = Window(round(col + match.across), round(row + match.down), 1, 1)
        return row, col, *match[2:], self.pixels.heights_in(there).item()


def reference_for(scene: RawScene, references: Sequence[RawScene]) -> tuple[str, Aid]:
    """Return the band of a scene to match, and the reference's like band where they overlap."""
    near = [own for own in references if _shared(scene, [own])]
    if not near:
        raise InputError(f"reference.path does not overlap {scene.name}. Check the file.")
    theirs = [band for band in near[0].written if all(band in own.bands for own in near)]
    both = [band for band in (*_BANDS, *scene.written) if band in scene.written and band in theirs]
    mine, other = (
        next(b for b in (*both, *_BANDS, *own) if b in own)
        for own in (scene.written, theirs or near[0].written)
    )
    layers = [(own.bands[other], own.headers) for own in near if other in own.bands]
    pieces = [(band.layer, headers[band.layer.file]) for band, headers in layers]
    return mine, Aid(pieces, next(iter(layers[0][0].encoding.fill_values), None))


def register(
    runner: Runner, pixels: Pixels, references: Sequence[RawScene], settings: RegisterSettings
) -> tuple[Record, pd.DataFrame]:
    """Give `pixels` their shift. Return the figures, and the points with what they have left."""
    scene, (north, east) = pixels.scene, pixels.metres
    band, reference = reference_for(scene, references)
    step = _Match(pixels, list(scene.bands).index(band), settings)
    cells = _cells(runner, scene, reference, _shared(scene, references), settings)

    def matched(title: str, checks: bool) -> pd.DataFrame:
        own = [cell for cell in cells if cell.check == checks]
        found = [point for _, point in runner.run(f"{scene.name}: {title}", step, own) if point]
        points = pd.DataFrame(sorted(found), columns=_COLUMNS, dtype=float)
        return points.assign(check=checks, kept=points["correlation"] >= settings.correlation)

    control = matched("control points", False)
    record: Record = {"pass": False, "band": band, "points_tried": len(control)}
    record["points_matched"] = int((good := control["kept"].to_numpy(copy=True)).sum())
    if good.sum() >= FEWEST_POINTS:
        measured = control.loc[good, ["row", "col", "down", "across", "height"]].to_numpy()
        pixels.shift, kept = fit_shift(measured, scene.grid.shape)
        control.loc[good, "kept"] = kept
    record["points_kept"] = int(control["kept"].sum())
    if pixels.shift is None or record["points_kept"] < max(FEWEST_POINTS, good.sum() / 2):
        reason = (
            f"only {record['points_kept']} of {len(control)} control points match and agree. If "
            "the scene is far off, raise register.search; if it has changed much, lower "
            "register.correlation"
        )
        return record | {"reason": reason}, _in_metres(control, pixels)
    there = control["row"] + control["down"], control["col"] + control["across"], control["height"]
    moves = np.column_stack(pixels.shift.at(*(column.to_numpy() for column in there)))
    control[["down", "across"]] -= moves
    mean = moves[control["kept"]].mean(axis=0)
    record |= {
        "shift_east_m": mean[1] * east,
        "shift_north_m": mean[0] * north,
        "model_rows_cols": dict(
            zip(("1", "row", "col", "km"), pixels.shift.weights.tolist(), strict=True)
        ),
    }
    checks = matched("check points", True)
    if (good := checks["kept"].to_numpy(copy=True)).any():
        checks.loc[good, "kept"] = well_matched(checks.loc[good, ["down", "across"]].to_numpy())
    record |= _judged(checks.loc[checks["kept"], ["down", "across"]].to_numpy(), settings)
    return record, _in_metres(pd.concat([control, checks]), pixels)


def _cells(
    runner: Runner, scene: RawScene, reference: Aid, shared: Window, settings: RegisterSettings
) -> list[_Cell]:
    rows, margin = control_points.cells(shared, settings), settings.search + control_points.RIM
    own = [(w, (r + c) % 3 == 1) for r, row in enumerate(rows) for c, w in enumerate(row)]
    wider = [pad_window(window, margin) for window, _ in own]
    # A worker takes neighbours, which share the reference's compressed tiles.
    size = -(-len(wider) // runner.workers) or 1
    runs = [wider[start : start + size] for start in range(0, len(wider), size)]
    cut = runner.run(f"{scene.name}: reference", _Cut(reference, scene.grid), runs)
    images = {w: image for run, found in cut for w, image in zip(run, found, strict=True)}
    return [_Cell(w, images[key], check) for (w, check), key in zip(own, wider, strict=True)]


def _judged(errors: np.ndarray, settings: RegisterSettings) -> Record:
    if len(errors) < FEWEST_CHECKS:
        reason = (
            f"only {len(errors)} check points match. Lower register.chip or register.correlation"
        )
        return {"check_points": len(errors), "reason": reason}
    rms, bias = np.sqrt((errors**2).sum(axis=1).mean()), np.hypot(*errors.mean(axis=0))
    record = {"check_points": len(errors), "rms_pixels": rms, "systematic_shift_pixels": bias}
    if rms <= settings.max_rms and bias <= settings.max_shift:
        return record | {"pass": True}
    reason = f"the check points are {rms:.2f} pixels off, and {bias:.2f} in one direction"
    return record | {"reason": reason}


def _shared(scene: RawScene, references: Sequence[RawScene]) -> Window | None:
    """Return the box around the part of a scene that references cover."""
    reaches = filter(None, (pixel_extent(own.grid, scene.grid) for own in references))
    boxes = [
        Window(*(c := np.round(r).astype(int).tolist())[:2], c[2] - c[0], c[3] - c[1])
        for r in reaches
    ]
    parts = [part for box in boxes if (part := overlap(box, scene.grid.window))]
    return union(*parts) if parts else None


def _in_metres(points: pd.DataFrame, pixels: Pixels) -> pd.DataFrame:
    x, y = pixels.scene.grid.centres(points["row"].to_numpy(), points["col"].to_numpy())
    off = {
        "residual_east_m": points["across"] * pixels.metres[1],
        "residual_north_m": points["down"] * pixels.metres[0],
    }
    return points[["check", "kept", "correlation"]].assign(longitude=x, latitude=y, **off).round(6)
