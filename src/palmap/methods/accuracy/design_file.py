"""design.json and strata.csv: how a sample was drawn, so that it can be assessed rightly."""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, check_choice, format_list
from palmap.core.legend import name_key
from palmap.data.json_files import check_version, read_json, write_json
from palmap.data.paths import existing_file
from palmap.data.settings import LegendSettings, MapSettings
from palmap.data.tables.table import read_table, write_table
from palmap.methods.accuracy.settings import DESIGNS, ChangeSettings, StrataSettings

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
NAME = "design.json"
_SAME_PLACE = 1e-3  # degrees; a spreadsheet may round


@dataclass(frozen=True, eq=False)
class Design:
    """A sample as it was drawn.

    Attributes:
        strata: size, area_ha, code and samples, by stratum.
        points: longitude, latitude, stratum and map, by sample_id.
        half_width: That which the overall accuracy is expected to have.
    """

    kind: str
    unit: int
    maps: MapSettings
    legend: LegendSettings
    change: ChangeSettings
    strata: pd.DataFrame
    points: pd.DataFrame
    half_width: float | None = None

    def write(self, folder: Path) -> None:
        columns = ["size", "area_ha", "code", "samples"]
        write_table(
            folder / "strata.csv", self.strata[columns].assign(design=self.kind).reset_index()
        )
        content = {
            "format_version": FORMAT_VERSION,
            "design": self.kind,
            "unit": self.unit,
            "half_width": self.half_width,
            **{name: asdict(getattr(self, name)) for name in ("maps", "legend", "change")},
            "strata": self.strata[columns].reset_index().to_dict("list"),
            "points": self.points.reset_index().to_dict("list"),
        }
        write_json(folder / NAME, content)

    def drew(self, samples: pd.DataFrame) -> bool:
        """Tell whether most samples have the id of one of its points, and no other place."""
        own = self.points.reindex(samples["sample_id"])
        place = ["longitude", "latitude"]
        apart = np.abs(own[place].to_numpy() - samples[place].to_numpy()).max(axis=1)
        return bool((own["stratum"].notna() & ~(apart > _SAME_PLACE)).mean() > 0.5)


def read_design(path: Path) -> Design:
    content = read_json(path)
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    try:
        legend: dict[str, Any] = content["legend"]
        codes: dict[str, Any] = {
            key: {int(c): n for c, n in legend[key].items()} for key in ("codes", "species")
        }
        return Design(
            content["design"],
            content["unit"],
            MapSettings(**content["maps"]),
            LegendSettings(**legend | codes),
            ChangeSettings(**content["change"]),
            pd.DataFrame(content["strata"]).set_index("stratum"),
            pd.DataFrame(content["points"]).astype({"sample_id": str}).set_index("sample_id"),
            content["half_width"],
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Copy it again.") from error


def find_design(samples: pd.DataFrame, *beside: str | None) -> Design | None:
    """Return the design of these samples, if it lies beside one of some files."""
    for path in dict.fromkeys(Path(own).expanduser().with_name(NAME) for own in beside if own):
        if path.is_file():
            if (design := read_design(path)).drew(samples):
                return design
            log.info("%s is of another sample, and is not used", path)
    return None


def read_strata(settings: StrataSettings) -> tuple[pd.DataFrame, str | None]:
    """Return size, code and perhaps area_ha by stratum; and the design, if the table names it."""
    path = existing_file(str(settings.path), "strata.path")
    table = read_table(path, ("stratum", "size"))
    names, sizes = table.text("stratum"), table.numbers("size")
    keys = pd.Series(map(name_key, names))
    total = keys.isin(["", "total", "sum"]).to_numpy() & np.isclose(
        2 * sizes, np.nansum(sizes), 1e-3
    )
    table.require_filled("stratum", (names == "") & ~total)
    table.require_filled("size", np.isnan(sizes))
    strata = pd.DataFrame(
        {"size": sizes, "code": table.text("code")}, pd.Index(names, name="stratum")
    )
    if settings.unit_ha:
        strata["area_ha"] = sizes * settings.unit_ha
    elif "area_ha" in table:
        strata["area_ha"] = table.numbers("area_ha")
        table.require_filled("area_ha", strata["area_ha"].isna().to_numpy())
    if (negative := (strata.drop(columns="code") < 0).any(axis=1).to_numpy()).any():
        raise InputError(f"{table.where(int(negative.argmax()))}: a size cannot be negative.")
    if keys.duplicated().any():
        raise InputError(f"{path} has the strata {format_list(names[keys.duplicated()])} twice.")
    design = next((name_key(own) for own in table.text("design") if own), None)
    check_choice(f"{path}: design", design or DESIGNS[0], DESIGNS)
    if not sizes.any():
        raise InputError(f"{path}: no stratum has a size above 0. Check the file.")
    return strata[~total & (sizes > 0)], design
