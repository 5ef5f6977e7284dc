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
# The series only grow, and are put in place before the state, so any state finds its own.
FILES = "state.json", "series.safetensors", "labels.csv"
COLUMNS = ["sample_id", "longitude", "latitude", "year", "label", "round", "skipped"]
_SKIP = "skip", "skipped", "?", "-"
_SAME_PLACE = 150  # metres by which a spreadsheet's rounding may move a point that has our id


@dataclass
class Ledger:
    """It only grows.

    Attributes:
        points: The COLUMNS, and the series. Round 0 holds points that the user chose.
        stand_ins: Series with the first model's `class`, to keep a model from forgetting.
    """

    points: Samples | None = None
    stand_ins: Samples | None = None
    rounds: int = 0

    @property
    def rows(self) -> pd.DataFrame:
        return pd.DataFrame(columns=COLUMNS) if self.points is None else self.points.info

    def waiting(self) -> pd.DataFrame:
        """Return the last batch, if none of it has been answered."""
        last = self.rows[(self.rows["round"] == self.rounds) & (self.rows["round"] > 0)]
        return last if not ((last["label"] != "") | last["skipped"]).any() else last[:0]

    def add(self, points: Samples, round_: int) -> None:
        own = points.assign({"round": round_, "skipped": False, "label": ""})
        own = Samples(own.values, own.days, own.bands, own.info[COLUMNS])
        self.points = own if self.points is None else Samples.stack([self.points, own])
        self.rounds = max(self.rounds, round_)

    def locate(self, answers: pd.DataFrame) -> np.ndarray:
        """Return the row of each answer, known by its id or its place; or -1 if it is new."""
        rows, found = self.rows, np.full(len(answers), -1)
        for number, answer in enumerate(answers.itertuples() if len(rows) else ()):
            apart = great_circle_metres(answer.longitude, answer.latitude, rows)
            named = (rows["sample_id"] == answer.sample_id).to_numpy() & ~(apart > _SAME_PLACE)
            same = named if answer.sample_id and named.any() else apart < 1
            same = same & (pd.isna(answer.year) | (rows["year"] == answer.year).to_numpy())
            found[number] = same.argmax() if same.any() else -1
        return found

    def record(self, answers: pd.DataFrame, positions: np.ndarray, corrects: bool) -> int:
        """Enter labels, and count the new ones. One that is there changes only if `corrects`."""
        rows, new = self.rows, 0
        for answer, position in zip(answers.itertuples(), positions, strict=True):
            known, label = rows.at[position, "label"], answer.label
            if name_key(label) in _SKIP:
                rows.at[position, "skipped"] = not known
            elif label and name_key(label) != name_key(known):
                if known and not corrects:
                    raise InputError(
                        f'{answer.where}: point {rows.at[position, "sample_id"]} is "{label}", but '
                        f'was labelled "{known}". Keep one; or, to correct the earlier label, set '
                        "overwrite=true."
                    )
                if known:
                    log.warning('%s: "%s" replaces "%s"', answer.where, label, known)
                rows.loc[position, ["label", "skipped"]], new = (label, False), new + 1
        return new

    def write(self, folder: Path) -> None:
        parts = {"points": self.points, "stand_ins": self.stand_ins}
        content: dict[str, object] = {"format_version": FORMAT_VERSION, "rounds": self.rounds}
        arrays: dict[str, np.ndarray] = {}
        for name, part in parts.items():
            if part is not None:
                info = part.info.astype(object).where(part.info.notna(), None)
                content[name] = {"bands": part.bands, "rows": info.to_dict("list")}
                arrays |= {name: np.ascontiguousarray(part.values), f"{name}_days": part.days}
        save_file(arrays, folder / FILES[1])
        write_json(folder / FILES[0], content)
        labelled = self.rows[self.rows["label"] != ""]
        write_table(folder / FILES[2], labelled.drop(columns="skipped"))


def read_ledger(folder: Path, bands: tuple[str, ...]) -> Ledger:
    if not (path := folder / FILES[0]).exists():
        return Ledger()
    content = read_json(path)
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    try:
        arrays, parts = load_file(folder / FILES[1]), {}
        for name in {"points", "stand_ins"} & content.keys():
            if tuple(content[name]["bands"]) != bands:
                raise InputError(
                    f"{folder} holds series of {format_list(content[name]['bands'])}, and the model "
                    f"needs {format_list(bands)}. Give its {FILES[2]} as labels.path, with another out."
                )
            info = pd.DataFrame(content[name]["rows"])
            info = info.astype({key: float for key in ("longitude", "latitude") if key in info})
            parts[name] = Samples(
                arrays[name][..., : len(info)], arrays[f"{name}_days"], bands, info
            )
        return Ledger(parts.get("points"), parts.get("stand_ins"), content["rounds"])
    except (KeyError, OSError, SafetensorError, TypeError, ValueError) as error:
        raise InputError(
            f"The state in {folder} is damaged ({error!r}). Give its {FILES[2]} as "
            "labels.path, with another out."
        ) from error
