"""report.html: one file that needs no network, and the parts that it is made of."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd


class Heading(NamedTuple):
    text: str


class Text(NamedTuple):
    """A paragraph. Its `style` may be "note" (small), "notice" (marked) or "answer" (large)."""

    text: str
    style: str = ""


class Table(NamedTuple):
    """A table of text, whose index heads the rows. A `folded` one opens at its caption.

    One that `wraps` holds words, not numbers.
    """

    frame: pd.DataFrame
    caption: str = ""
    folded: bool = False
    wraps: bool = False


class Listing(NamedTuple):
    caption: str
    text: str


class Scale(NamedTuple):
    """A scale bar: its length in words, and as a share of the map's width."""

    label: str
    share: float


class Picture(NamedTuple):
    """An image as a data URI. A map has a `scale`; a `legend` gives each name's colour."""

    caption: str
    image: str
    scale: Scale | None = None
    legend: Mapping[str, str] | None = None


class Pictures(NamedTuple):
    items: Sequence[Picture]


class YearlyMap(NamedTuple):
    """Images by view and year."""

    title: str
    images: Mapping[str, Mapping[int, str]]
    scale: Scale


class YearlyMaps(NamedTuple):
    """Maps under one slider. `legends` has the first view, and perhaps a second to switch to."""

    maps: Sequence[YearlyMap]
    legends: Mapping[str, Mapping[str, str]]

    @property
    def years(self) -> list[int]:
        return sorted({year for own in self.maps for view in own.images.values() for year in view})


class Bar(NamedTuple):
    """A class's mapped and estimated amounts, and half the latter's interval. NaN is unknown."""

    name: str
    mapped: float
    estimate: float
    half_width: float


class Bars(NamedTuple):
    """Drawn by the page itself, as matplotlib takes longer to import than `assess` to run."""

    caption: str
    items: Sequence[Bar]
    form: str = "{:,.0f}"

    @property
    def longest(self) -> float:
        ends = (n for b in self.items for n in (b.mapped, b.estimate, b.estimate + b.half_width))
        return max((end for end in ends if end > 0), default=1.0)


PagePart = Heading | Text | Table | Listing | Pictures | YearlyMaps | Bars


def format_number(value: Any, form: str = "{:,.0f}") -> str:
    """Format a number for a table; a dash stands for one that is not defined."""
    return "\N{EN DASH}" if pd.isna(value) else form.format(value)


def format_with_interval(estimate: float, half_width: float, form: str = "{:,.0f}") -> str:
    text = format_number(estimate, form)
    return (
        text if pd.isna(estimate) or pd.isna(half_width) else f"{text} ± {form.format(half_width)}"
    )


def write_page(path: Path, title: str, parts: Sequence[PagePart]) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("palmap.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    kinds = [(type(part).__name__, part) for part in parts]
    page = environment.get_template("page.html").render(
        title=title, parts=kinds, shown=format_number
    )
    path.write_text(page, encoding="utf-8")
