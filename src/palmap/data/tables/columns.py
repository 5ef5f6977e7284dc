"""The names by which tables know their columns, and the search for the header."""

import csv
from collections.abc import Collection, Iterable

from palmap.data.bands import slug

HEADER_WITHIN = 50  # rows
# Other names for a column, in order of preference. They count only where the column is absent.
_ALIASES = {
    "sample_id": ("sampleid", "id", "sample", "point_id", "plot_id", "plotid"),
    "longitude": (
        "lon",
        "long",
        "lng",
        "x",
        "xcoord",
        "x_coord",
        "xcoordinate",
        "location_x",
        "easting",
    ),
    "latitude": ("lat", "y", "ycoord", "y_coord", "ycoordinate", "location_y", "northing"),
    "label": ("class", "class_name", "land_cover", "landcover", "classname", "classe", "category"),
    "date": ("time", "datetime", "timestamp"),
    "start_date": ("from", "start", "begin", "startdate", "date_from"),
    "end_date": ("to", "end", "enddate", "date_to"),
    "group": ("polygon_id", "location_id", "poly_id"),
    "wkt": ("geometry", "geom", "wkt_geom"),
    "map": ("map_class", "mapped", "map_label", "map_code"),
    "reference": ("reference_class", "reference_label", "ref_class", "ref", "truth"),
    "stratum": ("strata", "stratum_id"),
    "file": ("filename", "file_name"),
}


def column_names(header: Iterable[object]) -> list[str]:
    """Return slugs, with our own name in the place of an alias."""
    names = [slug(str(name)) for name in header]
    for column, aliases in _ALIASES.items():
        alias = next((alias for alias in aliases if alias in names), None)
        if column not in names and alias:
            names[names.index(alias)] = column
    return names


def header_score(row: Iterable[object], expected: Collection[str]) -> tuple[int, int]:
    """Rank a row as the header: by the `expected` columns that it shows, then by its length."""
    names = column_names(row)
    shown = sum(name in names for name in expected)
    return shown, sum(map(bool, names)) if shown else 0


def find_header(text: str, expected: Collection[str]) -> tuple[int, str] | None:
    """Return the line and delimiter that show the most `expected` columns, if any shows one."""
    best, found = (0, 0), None
    for number, line in enumerate(text[:100_000].split("\n")[:HEADER_WITHIN]):
        for delimiter in ",;\t|":
            score = header_score(next(csv.reader([line], delimiter=delimiter), []), expected)
            if score > best:
                best, found = score, (number, delimiter)
    return found
