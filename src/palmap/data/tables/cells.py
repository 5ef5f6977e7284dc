"""Reads the cells of CSV, xlsx and Parquet files as text, under their header."""

import csv
import io
import logging
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.limits import MAX_TABLE_BYTES, MAX_TABLE_CELLS
from palmap.data.paths import VECTOR_SUFFIXES
from palmap.data.tables.columns import HEADER_SEARCH_ROWS, NOT_A_HEADER, find_header, score_header
from palmap.data.text import read_text, table_kind

log = logging.getLogger(__name__)


class Cells(NamedTuple):
    """The content of a table file, before any cell is interpreted.

    Attributes:
        frame: Stripped text under the file's column names, indexed by the row's number in the file.
        delimiter: What separates the cells of a text file; empty for other files.
    """

    frame: pd.DataFrame
    delimiter: str = ""


def read_cells(path: Path, expected: Collection[str], sheet_name: str | None = None) -> Cells:
    """Read the rows under a table's header.

    Args:
        path: A delimited text file, perhaps gzipped, an xlsx workbook or a Parquet file.
        expected: Standard column names. The header is the row that shows the most of them.
        sheet_name: The worksheet to read. By default it is the one with the best header.
    """
    kind = table_kind(path)
    if kind == "text":
        return _read_delimited(path, expected)
    if kind == "xlsx":
        return Cells(_read_workbook(path, expected, sheet_name))
    return Cells(_read_parquet(path))


def is_vector_file(path: Path) -> bool:
    """Tell whether a file holds geometries, by its suffix or its GeoParquet metadata."""
    if path.suffix.lower() in VECTOR_SUFFIXES:
        return True
    if table_kind(path) != "parquet":
        return False
    import pyarrow.parquet

    try:
        return b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
    except (pyarrow.ArrowException, OSError):
        return False  # the table reader names the fault


def to_text_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn typed columns into text, empty for nulls, and number the rows from 1."""
    cells = frame.astype("string").fillna("").astype(object)
    return cells.set_axis(range(1, len(frame) + 1))


def _read_delimited(path: Path, expected: Collection[str]) -> Cells:
    text = read_text(path)
    header_index, delimiter = find_header(text, expected) or (0, ",")
    header, rows, row_numbers = _split_rows(path, text, header_index, delimiter)
    width = len(header)
    if rows and len(rows[-1]) < width and not text.endswith("\n"):
        raise InputError(
            f"{path}, row {row_numbers[-1]}: the file ends after {len(rows[-1])} of {width} "
            "cells, so it looks truncated. Copy it again, or remove that row."
        )
    for row_number, row in zip(row_numbers, rows, strict=True):
        if len(row) == width:
            continue
        if any(row[width:]):
            raise InputError(
                f"{path}, row {row_number} has {len(row)} cells under {width} column names. "
                f"Put quotes around cells that hold {delimiter!r}."
            )
        row[:] = _fit_to_width(row, width)
    return Cells(pd.DataFrame(rows, index=row_numbers, columns=header, dtype=object), delimiter)


def _split_rows(
    path: Path, text: str, header_index: int, delimiter: str
) -> tuple[list[str], list[list[str]], list[int]]:
    """Return the header, the rows and their numbers, less blanks, comments and repeated headers."""
    csv.field_size_limit(MAX_TABLE_BYTES)  # a polygon's outline can be long
    lines = islice(io.StringIO(text), header_index, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    rows = []
    row_numbers = []
    try:
        header = [cell.strip() for cell in next(reader, [])]
        for raw_row in reader:
            if len(raw_row) < len(header) and any("\n" in cell for cell in raw_row):
                raise csv.Error("a quoted cell does not end")
            row = [cell.strip() for cell in raw_row]
            is_comment = len(row) == 1 and raw_row[0].startswith("#")
            if any(row) and row != header and not is_comment:
                rows.append(row)
                row_numbers.append(header_index + reader.line_num)
        # An open quote in the last column takes in the rest of the file, and leaves no row short.
        if rows and "\n" in rows[-1][-1] and text.count('"') % 2:
            row_numbers.pop()
            raise csv.Error("a quoted cell does not end")
    except csv.Error as error:
        last_good_row = row_numbers[-1] if row_numbers else header_index + 1
        raise InputError(f"{path}, row {last_good_row + 1}: {error}. Check its quotes.") from error
    return header, rows, row_numbers


def _read_workbook(path: Path, expected: Collection[str], sheet_name: str | None) -> pd.DataFrame:
    try:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{path} is a zip archive, but no .xlsx workbook. Unpack it, or save the table "
                    "as .xlsx or CSV."
                )
            if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
                raise _too_large_error(path, f"{MAX_TABLE_BYTES >> 20} MiB of text")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            return _read_worksheet(path, expected, sheet_name)
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise _damaged_error(path, error) from error


def _read_worksheet(path: Path, expected: Collection[str], sheet_name: str | None) -> pd.DataFrame:
    from openpyxl import load_workbook  # slow to import, and seldom needed

    with (
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True)) as computed,
        closing(load_workbook(file, read_only=True)) as formulas,
    ):
        sheet_names = [worksheet.title for worksheet in computed.worksheets]
        if sheet_name is not None and sheet_name not in sheet_names:
            raise InputError(
                f"{path} has no sheet {sheet_name}. It has the sheets {format_list(sheet_names)}."
            )
        read_rows = partial(_worksheet_rows, computed, formulas)
        candidates = [sheet_name] if sheet_name else sheet_names
        sheet_name, header_index = _find_worksheet_header(path, read_rows, candidates, expected)

        rows = islice(read_rows(sheet_name), header_index, None)
        header = next(rows, [])
        while header and not header[-1]:
            header.pop()
        rows_by_number = {}
        for row_number, row in enumerate(rows, start=header_index + 2):
            cells = _fit_to_width(row, len(header))
            if any(cells) and cells != header:
                rows_by_number[row_number] = cells
    return pd.DataFrame(
        list(rows_by_number.values()), index=list(rows_by_number), columns=header, dtype=object
    )


def _worksheet_rows(computed: Any, formulas: Any, sheet_name: str) -> Iterator[list[str]]:
    """Yield a worksheet's rows as text, from a workbook opened for its results and its formulas."""
    computed_sheet = computed[sheet_name]
    formula_sheet = formulas[sheet_name]
    for worksheet in (computed_sheet, formula_sheet):
        worksheet.reset_dimensions()  # writers often state them wrongly
    for computed_row, formula_row in zip(computed_sheet.values, formula_sheet.values, strict=True):
        # A label such as =x is saved as a formula without a result.
        cells = (
            formula if outcome is None else outcome
            for outcome, formula in zip(computed_row, formula_row, strict=True)
        )
        yield ["" if cell is None else str(cell).strip() for cell in cells]


def _find_worksheet_header(
    path: Path,
    read_rows: Callable[[str], Iterator[list[str]]],
    sheet_names: list[str],
    expected: Collection[str],
) -> tuple[str, int]:
    """Return the first worksheet with the most `expected` columns, and its header's row from 0."""
    row_scores = {
        name: [score_header(row, expected) for row in islice(read_rows(name), HEADER_SEARCH_ROWS)]
        for name in sheet_names
    }
    column_counts = {
        name: max(scores, default=NOT_A_HEADER).expected_columns
        for name, scores in row_scores.items()
    }
    most_columns = max(column_counts.values(), default=0)
    best_name, *tied_names = (name for name in sheet_names if column_counts[name] == most_columns)
    if tied_names and most_columns:
        log.warning(
            "%s: reading the sheet %s, and not %s", path, best_name, format_list(tied_names)
        )
    scores = row_scores[best_name]
    header_index = scores.index(max(scores)) if scores else 0
    return best_name, header_index


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > MAX_TABLE_CELLS:
                raise _too_large_error(path, f"{MAX_TABLE_CELLS:,} cells")
            table = file.read()
            metadata = file.schema_arrow.metadata or {}
        if b"geo" in metadata:
            geometry_columns = [field.name for field in table.schema if "binary" in str(field.type)]
            table = table.drop_columns(geometry_columns)
        index_columns = [name for name in table.column_names if name.startswith("__index_level_")]
        table = table.drop_columns(index_columns)
        return to_text_cells(table.to_pandas(ignore_metadata=True, types_mapper=_integer_dtype))
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise _damaged_error(path, error) from error


def _integer_dtype(arrow_type: object) -> object:
    """Keep Arrow's own type for integers: beside nulls, pandas would turn them into floats."""
    return pd.ArrowDtype(arrow_type) if str(arrow_type).startswith(("int", "uint")) else None


def _fit_to_width(row: list[str], width: int) -> list[str]:
    """Cut a row to `width` cells, or pad it with empty ones."""
    return (row + [""] * width)[:width]


def _damaged_error(path: Path, cause: Exception) -> InputError:
    return InputError(f"{path} is truncated or damaged ({cause}). Save it again.")


def _too_large_error(path: Path, limit: str) -> InputError:
    return InputError(
        f"{path} holds more than {limit}, the limit for a table. Split it, or give the imagery "
        "itself."
    )
