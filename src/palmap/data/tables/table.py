"""Tables: read as spreadsheets save them, and written so that text stays text."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.data.bands import slug
from palmap.data.dates import parse_dates
from palmap.data.tables.cells import Cells, read_cells
from palmap.data.tables.columns import column_names

_NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--")
# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first.
_FORMULA = r"'*[=+\-@]"


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as text, under slugged column names, indexed by their row in the file."""

    path: Path
    cells: pd.DataFrame
    day_first: bool | None = None
    decimal_comma: bool = False

    @classmethod
    def of(
        cls, path: Path, cells: pd.DataFrame, day_first: bool | None, decimal_comma: bool = False
    ) -> "Table":
        """Normalise the column names of `cells`, and drop columns that have none."""
        names = column_names(cells.columns)
        if twice := sorted({name for name in names if name and names.count(name) > 1}):
            raise InputError(
                f"{path} has the column {format_list(twice)} twice. Remove or rename one."
            )
        kept = [name for name in names if name and not name.startswith("unnamed_")]
        return cls(path, cells.set_axis(names, axis=1)[kept], day_first, decimal_comma)

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    def where(self, position: int) -> str:
        return f"{self.path}, row {self.cells.index[position]}"

    def require(self, *columns: str) -> None:
        if absent := [column for column in columns if column not in self]:
            raise InputError(
                f"{self.path} has no column {format_list(absent)}; its columns are "
                f"{format_list(self.cells.columns, 20)}. It needs {format_list(columns)}."
            )

    def column(self, wanted: str, key: str) -> str:
        """Return our name for the column that the user has set as `key`."""
        name = slug(wanted) if slug(wanted) in self else column_names([wanted])[0]
        if name not in self:
            raise InputError(
                f"{key}={wanted}, but {self.path} has the columns "
                f"{format_list(self.cells.columns, 20)}."
            )
        return name

    def require_filled(self, column: str, empty: np.ndarray) -> None:
        if empty.any():
            raise InputError(
                f"{self.where(int(empty.argmax()))}: {column} is empty. "
                "Fill it in, or remove the row."
            )

    def text(self, column: str) -> np.ndarray:
        """Return a column as strings: empty for NA, and if there is no such column."""
        if column not in self:
            return np.full(len(self), "", dtype=object)
        codes, distinct = pd.factorize(self.cells[column])
        return np.array([_clean_text(text) for text in distinct], dtype=object)[codes]

    def holds_numbers(self, column: str) -> bool:
        """Tell whether most of the filled cells at the top of a column are numbers."""
        cells = self.cells[column]
        filled = cells[~cells.str.lower().isin(_NO_VALUE)].head(200)
        return bool(
            len(filled) and filled.str.contains(r"^\W*\d[\d\W]*(?:[eE]\W?\d+)?$").mean() > 0.5
        )

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as float64: NaN for empty cells, and if there is no such column."""
        if column not in self:
            return np.full(len(self), np.nan)
        cells = self.cells[column]
        plain = cells.str.replace("\u2212", "-").str.lstrip("'")
        marked = plain.str.replace(",", ".") if self.decimal_comma else plain
        values = np.asarray(pd.to_numeric(marked, errors="coerce"), dtype=float)
        if (mark := _thousands_mark(plain[np.isnan(values) & (plain != "")])) is not None:
            decimal = "," if mark == r"\." or (mark != "," and self.decimal_comma) else r"\."
            grouped = plain.str.fullmatch(rf"-?\d{{1,3}}(?:{mark}\d{{3}})*(?:{decimal}\d+)?")
            bare = plain[grouped].str.replace(mark, "", regex=True).str.replace(",", ".")
            values = values.copy()
            values[grouped.to_numpy()] = pd.to_numeric(bare, errors="coerce")
        suspect = np.flatnonzero(~np.isfinite(values))
        bad = suspect[~cells.iloc[suspect].str.lower().isin(_NO_VALUE).to_numpy()]
        if len(bad):
            raise InputError(
                f'{self.where(bad[0])}: {column} is "{cells.iloc[bad[0]]}", which is not a plain '
                "number. Write it as 1234.5, or leave the cell empty."
            )
        return values

    def dates(self, *columns: str) -> np.ndarray:
        """Return the columns' dates end to end. One column can settle how another is spelt."""
        texts = np.concatenate([self.text(column) for column in columns])
        return parse_dates(texts, self.day_first, lambda i: self.where(i % len(self)))

    def require_degrees(
        self, longitude: np.ndarray, latitude: np.ndarray, positions: np.ndarray, or_else: str = ""
    ) -> None:
        """Refuse coordinates that cannot be degrees. `positions` holds the row of each."""
        wrong = (np.abs(longitude) > 360) | (np.abs(latitude) > 90)
        if wrong.any():
            i = int(wrong.argmax())
            raise InputError(
                f"{self.where(positions[i])}: longitude {longitude[i]:.10g} and latitude "
                f"{latitude[i]:.10g} are not WGS 84 degrees. Set data.swap_coordinates=true if "
                f"they are swapped{or_else}."
            )


def read_table(
    path: Path,
    required: Collection[str],
    day_first: bool | None = None,
    optional: Collection[str] = (),
    sheet: str | None = None,
) -> Table:
    """Read a table that has the `required` columns. The `optional` ones help to find its header."""
    cells = read_cells(path, (*required, *optional), sheet)
    table = Table.of(path, cells.frame, day_first, _has_decimal_commas(cells))
    if cells.frame.columns.empty:
        raise InputError(f"{path} is empty. Check that it is the right file.")
    table.require(*required)
    if not len(table):
        raise InputError(f"{path} has a header and no rows. Check that it is the right file.")
    return table


def read_frame(path: Path, texts: Collection[str]) -> pd.DataFrame:
    """Read one of palmap's own tables. Its columns hold numbers, but for the `texts`."""
    table = Table.of(path, read_cells(path, ()).frame, None)
    read = {name: table.text if name in texts else table.numbers for name in table.cells}
    return pd.DataFrame({name: column(name) for name, column in read.items()})


def write_table(path: Path, frame: pd.DataFrame, append: bool = False) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run gets an apostrophe, which we read past."""
    safe = frame.copy()
    for column in frame.columns:
        if pd.api.types.is_string_dtype(frame[column].dtype):
            text = frame[column].fillna("").astype(str)
            risky = text.str.match(_FORMULA) & ~text.str.fullmatch(r"-\d+(?:\.\d+)?")
            safe[column] = text.mask(risky, "'" + text)
    mode = "a" if append else "w"
    safe.to_csv(path, index=False, mode=mode, header=not append, lineterminator="\n")


def by_sample_id(rows: pd.DataFrame, *then: str) -> np.ndarray:
    """Return the index of `rows` in order. Shorter ids come first, which sorts numbers by value."""
    ranked = rows.assign(length=rows["sample_id"].str.len())
    return np.asarray(ranked.sort_values(["length", "sample_id", *then]).index)


def _clean_text(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFC", text).split())
    if text == "NA" or text.lower() in ("n/a", "#n/a", "nan", "null"):
        return ""
    if text.startswith("'") and re.match(_FORMULA, text):
        return text[1:]
    if re.fullmatch(r"\d(?:\.\d+)?[eE]\+0?\d", text) and float(text).is_integer():
        return str(int(float(text)))  # as R and spreadsheets write the id 100000
    return re.sub(r"^(-?\d+)(?:\.0+|,00?)$", r"\1", text)


def _thousands_mark(cells: pd.Series) -> str | None:
    """Return the pattern of a mark that can only part thousands, as in 1,234,567 or 1 234."""
    proofs = {
        "[ \xa0\u202f']": r"-?\d{1,3}(?:[ \xa0\u202f']\d{3})+(?:[.,]\d+)?",
        ",": r"-?\d{1,3},\d{3}(?:(?:,\d{3})+(?:\.\d+)?|\.\d+)",
        r"\.": r"-?\d{1,3}\.\d{3}(?:(?:\.\d{3})+(?:,\d+)?|,\d+)",
    }
    return next((mark for mark in proofs if cells.str.fullmatch(proofs[mark]).any()), None)


def _has_decimal_commas(cells: Cells) -> bool:
    """Look for a number whose comma cannot be a thousands separator, as that of 1,234 can.

    Spreadsheets separate with semicolons only where the comma is the decimal mark.
    """
    top = cells.frame.head(5000).to_numpy().ravel()
    if cells.delimiter == ";" and not any(re.fullmatch(r"\W?[\d,]*\.\d+", cell) for cell in top):
        return True
    decimal = re.compile(r"[-+\u2212]?(?:0?,\d+|\d+,(?:\d\d?|\d{4,})|\d{4,},\d+)(?:[eE][-+]?\d+)?")
    return any("," in cell and decimal.fullmatch(cell) for cell in top)
