"""Reads the labels that a user hands back, and enters them in the state."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.data.labels.point_files import read_points
from palmap.data.paths import existing_file
from palmap.data.settings import DataSettings, ShapeSettings
from palmap.methods.active_learning.field_loop.pool import Pool
from palmap.methods.active_learning.field_loop.state import QUERY_FILES, STATE_FILES, QueryState
from palmap.methods.active_learning.settings import ActiveLearningSettings

log = logging.getLogger(__name__)


def enter_answers(
    state: QueryState, pool: Pool, settings: ActiveLearningSettings, folder: Path
) -> None:
    """Enter the labels of the query files in `out`, and then those of `labels.path`.

    Args:
        state: Gains the labels, and any points that were labelled unasked.
        pool: Has the series of such points.
        settings: With `overwrite`, a label may correct an earlier one.
        folder: The run's staging folder, inside `out`.
    """
    for path, file_settings in _answer_files(state, settings, folder.parent).items():
        answers = _read_answers(path, file_settings, settings.data)
        unasked = answers[state.locate(answers) < 0]
        if len(unasked):
            unasked = unasked.drop_duplicates(["sample_id", "longitude", "latitude", "year"])
            state.add(pool.series_of(unasked), 0)
        if new_count := state.enter_labels(answers, settings.overwrite):
            log.info("%d new labels in %s", new_count, path)
            # They are published at once, as the work that follows may be cut short.
            state.write(folder)
            for name in STATE_FILES:
                (folder / name).replace(folder.parent / name)


def _answer_files(
    state: QueryState, settings: ActiveLearningSettings, out: Path
) -> dict[Path, ShapeSettings]:
    """Return the files that may hold answers, in order, each with the keys for reading it."""
    if not (state.rounds or settings.labels.path):
        return {}
    files = {
        (out / name).resolve(): ShapeSettings() for name in QUERY_FILES if (out / name).exists()
    }
    if settings.labels.path:
        labels_path = existing_file(settings.labels.path, "labels.path").resolve()
        files.pop(labels_path, None)
        files[labels_path] = settings.labels
    return files


def _read_answers(path: Path, file_settings: ShapeSettings, data: DataSettings) -> pd.DataFrame:
    """Return sample_id, longitude, latitude, year, label, and `where` each row stands."""
    table, longitude, latitude = read_points(path, file_settings, data, ("sample_id", "label"))
    label_column = "label"
    if file_settings.column:
        label_column = table.resolve_column(file_settings.column, "labels.column")
    table.require_columns(label_column)
    sample_ids = table.text("sample_id")
    table.require_filled(
        "the id and the place", (sample_ids == "") & np.isnan(longitude + latitude)
    )
    return pd.DataFrame(
        {
            "sample_id": sample_ids,
            "longitude": longitude,
            "latitude": latitude,
            "year": table.numbers("year"),
            "label": table.text(label_column),
            "where": [table.describe_row(position) for position in range(len(table))],
        }
    )
