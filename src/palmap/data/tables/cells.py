"""The cells of CSV, xlsx and Parquet files, as text under their header."""

import csv
import io
import logging
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.limits import MAX_TABLE_BYTES, MAX_TABLE_CELLS
from palmap.data.paths import VECTOR_SUFFIXES
from palmap.data.tables.columns import HEADER_WITHIN, find_header, header_score
from palmap.data.text import read_text, table_kind

log = logging.getLogger(__name__)


class Cells(NamedTuple):
    """A frame of stripped text, indexed by the row in the file."""

    frame: pd.DataFrame
    delimiter: str = ""


def read_cells(path: Path, expected: Collection[str], sheet: str | None = None) -> Cells:
    """Read the rows under the header, which is the row that shows the most `expected` columns."""
    kind = table_kind(path)
    if kind == "text":
        return _read_delimited(path, expected)
    return Cells(_read_workbook(path, expected, sheet) if kind == "xlsx" else _read_parquet(path))


def is_vector_file(path: Path) -> bool:
    if path.suffix.lower() in VECTOR_SUFFIXES:
        return True
    if table_kind(path) != "parquet":
        return False
    import pyarrow.parquet

    try:
        return b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
    except (pyarrow.ArrowException, OSError):
        return False  # the table reader names the fault


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn typed columns into cells, numbered from 1."""
    cells = frame.astype("string").fillna("").astype(object)
    return cells.set_axis(range(1, len(frame) + 1))


def _read_delimited(path: Path, expected: Collection[str]) -> Cells:
    text = read_text(path)
    header_row, delimiter = find_header(text, expected) or (0, ",")
    csv.field_size_limit(MAX_TABLE_BYTES)  # a polygon's outline can be long
    lines = islice(io.StringIO(text), header_row, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    rows, numbers = [], []
    try:
        header = [cell.strip() for cell in next(reader, [])]
        for row in reader:
            if len(row) < len(header) and any("\n" in cell for cell in row):
                raise csv.Error("a quoted cell does not end")
            cells = [cell.strip() for cell in row]
            if any(cells) and cells != header and not (len(cells) == 1 and row[0][:1] == "#"):
                rows.append(cells)
                numbers.append(header_row + reader.line_num)
        if rows and "\n" in rows[-1][-1] and text.count('"') % 2:
            numbers.pop()
            raise csv.Error("a quoted cell does not end")
    except csv.Error as error:
        after = numbers[-1] if numbers else header_row + 1
        raise InputError(f"{path}, row {after + 1}: {error}. Check its quotes.") from error
    if rows and len(rows[-1]) < len(header) and not text.endswith("\n"):
        raise InputError(
            f"{path}, row {numbers[-1]}: the file ends after {len(rows[-1])} of {len(header)} "
            "cells, so it looks truncated. Copy it again, or remove that row."
        )
    for number, row in zip(numbers, rows, strict=True):
        if len(row) != len(header):
            if any(row[len(header) :]):
                raise InputError(
                    f"{path}, row {number} has {len(row)} cells under {len(header)} column names. "
                    f"Put quotes around cells that hold {delimiter!r}."
                )
            row[:] = (row + [""] * len(header))[: len(header)]
    return Cells(pd.DataFrame(rows, index=numbers, columns=header, dtype=object), delimiter)


def _read_workbook(path: Path, expected: Collection[str], sheet: str | None) -> pd.DataFrame:
    try:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{path} is a zip archive, but no .xlsx workbook. Unpack it, or save the table "
                    "as .xlsx or CSV."
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
                raise _too_large(path, f"{MAX_TABLE_BYTES >> 20} MiB of text")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _read_sheet(path, expected, sheet)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Save it again.") from error


def _read_sheet(path: Path, expected: Collection[str], sheet: str | None) -> pd.DataFrame:
    from openpyxl import load_workbook  # slow to import, and seldom needed

    with (
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True)) as results,
        closing(load_workbook(file, read_only=True)) as formulas,
    ):

        def rows_of(name: str) -> Iterator[list[str]]:
            # A label such as =x is saved as a formula without a result.
            pair = results[name], formulas[name]
            for page in pair:
                page.reset_dimensions()  # writers often state them wrongly
            for row, typed in zip(*(page.values for page in pair), strict=True):
                cells = (b if a is None else a for a, b in zip(row, typed, strict=True))
                yield ["" if cell is None else str(cell).strip() for cell in cells]

        names = [page.title for page in results.worksheets]
        if sheet is not None and sheet not in names:
            raise InputError(
                f"{path} has no sheet {sheet}. It has the sheets {format_list(names)}."
            )
        scores = {
            name: [header_score(row, expected) for row in islice(rows_of(name), HEADER_WITHIN)]
            for name in ([sheet] if sheet else names)
        }
        shown = {name: max(found, default=(0, 0))[0] for name, found in scores.items()}
        name, *others = (name for name in shown if shown[name] == max(shown.values()))
        if others and shown[name]:
            log.warning("%s: reading the sheet %s, and not %s", path, name, format_list(others))
        header_row = scores[name].index(max(scores[name])) if scores[name] else 0
        rows = islice(rows_of(name), header_row, None)
        header = next(rows, [])
        while header and not header[-1]:
            header.pop()
        blank = [""] * len(header)
        cells = {}
        for number, row in enumerate(rows, header_row + 2):
            if (fitted := (row + blank)[: len(header)]) not in (blank, header):
                cells[number] = fitted
    return pd.DataFrame(list(cells.values()), index=list(cells), columns=header, dtype=object)


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > MAX_TABLE_CELLS:
                raise _too_large(path, f"{MAX_TABLE_CELLS:,} cells")
            table, metadata = file.read(), file.schema_arrow.metadata or {}
        if b"geo" in metadata:
            table = table.drop_columns([f.name for f in table.schema if "binary" in str(f.type)])
        unnamed = [name for name in table.column_names if name.startswith("__index_level_")]
        # Arrow's own types keep whole numbers whole beside nulls.
        frame = table.drop_columns(unnamed).to_pandas(
            ignore_metadata=True, types_mapper=_whole_numbers
        )
        return as_text(frame)
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Save it again.") from error


def _whole_numbers(kind: object) -> object:
    return pd.ArrowDtype(kind) if str(kind).startswith(("int", "uint")) else None


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(
        f"{path} holds more than {limit}, the limit for a table. Split it, or give the imagery "
        "itself."
    )
