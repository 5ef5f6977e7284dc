"""The field loop's memory: every point that was asked, its series, and its label."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.core.samples import Samples
from palmap.data.json_files import check_version, read_json, write_json
from palmap.data.labels.point_files import great_circle_metres
from palmap.data.tables.table import write_table

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

STATE_FILE = "state.json"
_SERIES_FILE = "series.safetensors"
_LABELS_FILE = "labels.csv"
# In the order in which they are put in place. The series only grow, so any state finds its own.
STATE_FILES = _LABELS_FILE, _SERIES_FILE, STATE_FILE
# The batch that the user is to label, in two forms.
QUERY_FILES = "queries.csv", "queries.gpkg"
QUERY_COLUMNS = ["sample_id", "longitude", "latitude", "year", "label", "round"]

_COLUMNS = [*QUERY_COLUMNS, "skipped"]
_SKIP_LABELS = "skip", "skipped", "?", "-"
_ROUNDING_M = 150  # how far a spreadsheet's rounding may move a point that has our id


@dataclass
class QueryState:
    """All rounds so far. Points and labels are added, and never removed.

    Attributes:
        points: Their series, QUERY_COLUMNS and `skipped`. Round 0 holds those that the user chose.
        stand_ins: Series with the first model's `class`, to keep a model from forgetting.
        rounds: The number of the last batch.
    """

    points: Samples | None = None
    stand_ins: Samples | None = None
    rounds: int = 0

    @property
    def rows(self) -> pd.DataFrame:
        """A row for each point, also if there are none."""
        return pd.DataFrame(columns=_COLUMNS) if self.points is None else self.points.info

    def unanswered_batch(self) -> pd.DataFrame:
        """Return the rows of the last batch if none of it has been answered, and else no rows."""
        batch = self.rows[(self.rows["round"] == self.rounds) & (self.rows["round"] > 0)]
        is_answered = (batch["label"] != "") | batch["skipped"]
        return batch[:0] if is_answered.any() else batch

    def add(self, points: Samples, round_number: int) -> None:
        """Add points that have no label yet."""
        info = points.assign({"round": round_number, "skipped": False, "label": ""}).info
        added = Samples(points.values, points.days, points.bands, info[_COLUMNS])
        self.points = added if self.points is None else Samples.stack([self.points, added])
        self.rounds = max(self.rounds, round_number)

    def locate(self, answers: pd.DataFrame) -> np.ndarray:
        """Return the row of each answer, known by its id or its place; or -1 if it is new."""
        rows = self.rows
        positions = np.full(len(answers), -1)
        if not len(rows):
            return positions
        for number, answer in enumerate(answers.itertuples()):
            distances_m = great_circle_metres(answer.longitude, answer.latitude, rows)
            has_id = (rows["sample_id"] == answer.sample_id).to_numpy()
            has_id = has_id & ~(distances_m > _ROUNDING_M)  # an unknown distance passes
            matches = has_id if answer.sample_id and has_id.any() else distances_m < 1
            matches = matches & (pd.isna(answer.year) | (rows["year"] == answer.year).to_numpy())
            if matches.any():
                positions[number] = matches.argmax()
        return positions

    def enter_labels(self, answers: pd.DataFrame, may_correct: bool) -> int:
        """Enter the labels of points that are in the state, and return how many are new.

        A label that contradicts an earlier one is refused, unless it `may_correct` that.
        """
        rows = self.rows
        new_count = 0
        for answer, position in zip(answers.itertuples(), self.locate(answers), strict=True):
            earlier = rows.at[position, "label"]
            if name_key(answer.label) in _SKIP_LABELS:
                rows.at[position, "skipped"] = not earlier
            elif answer.label and name_key(answer.label) != name_key(earlier):
                if earlier and not may_correct:
                    raise InputError(
                        f"{answer.where}: point {rows.at[position, 'sample_id']} is "
                        f'"{answer.label}", but was labelled "{earlier}". Keep one; or, to correct '
                        "the earlier label, set overwrite=true."
                    )
                if earlier:
                    log.warning('%s: "%s" replaces "%s"', answer.where, answer.label, earlier)
                rows.loc[position, ["label", "skipped"]] = answer.label, False
                new_count += 1
        return new_count

    def write(self, folder: Path) -> None:
        """Write STATE_FILES."""
        content: dict[str, object] = {"format_version": FORMAT_VERSION, "rounds": self.rounds}
        arrays = {}
        for name, samples in (("points", self.points), ("stand_ins", self.stand_ins)):
            if samples is not None:
                info = samples.info.astype(object).where(samples.info.notna(), None)
                content[name] = {"bands": samples.bands, "rows": info.to_dict("list")}
                arrays[name] = np.ascontiguousarray(samples.values)
                arrays[f"{name}_days"] = samples.days
        save_file(arrays, folder / _SERIES_FILE)
        write_json(folder / STATE_FILE, content)
        labelled = self.rows[self.rows["label"] != ""]
        write_table(folder / _LABELS_FILE, labelled.drop(columns="skipped"))


def read_state(folder: Path, bands: tuple[str, ...]) -> QueryState:
    """Return the state in an output folder, or an empty one. Its series must have these bands."""
    path = folder / STATE_FILE
    if not path.exists():
        return QueryState()
    content = read_json(path)
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    remedy = f"Give its {_LABELS_FILE} as labels.path, with another out."
    try:
        arrays = load_file(folder / _SERIES_FILE)
        samples = {}
        for name in {"points", "stand_ins"} & content.keys():
            if tuple(content[name]["bands"]) != bands:
                raise InputError(
                    f"{folder} holds series of {format_list(content[name]['bands'])}, and the "
                    f"model needs {format_list(bands)}. {remedy}"
                )
            info = pd.DataFrame(content[name]["rows"])
            info = info.astype({key: float for key in ("longitude", "latitude") if key in info})
            values = arrays[name][..., : len(info)]
            samples[name] = Samples(values, arrays[f"{name}_days"], bands, info)
        return QueryState(samples.get("points"), samples.get("stand_ins"), content["rounds"])
    except (KeyError, OSError, SafetensorError, TypeError, ValueError) as error:
        raise InputError(f"The state in {folder} is damaged ({error!r}). {remedy}") from error
