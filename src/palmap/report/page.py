"""report.html: one file that needs no network, and the parts that it is made of.

Each kind of part is a record here, and a macro in page.html that draws it.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd


class Heading(NamedTuple):
    """The title of a section."""

    text: str


class Paragraph(NamedTuple):
    """A paragraph.

    Attributes:
        text: Its words. Like all text on the page, they are escaped and not read as HTML.
        style: "note" is small, "notice" is highlighted, and "answer" is large.
    """

    text: str
    style: str = ""


class Table(NamedTuple):
    """A table.

    Attributes:
        frame: The cells, already formatted. Its index heads the rows.
        caption: Shown above the table.
        folded: Show only the caption, until the reader clicks it.
        wraps: The cells hold words and not numbers, so they wrap and align left.
    """

    frame: pd.DataFrame
    caption: str = ""
    folded: bool = False
    wraps: bool = False


class Listing(NamedTuple):
    """Preformatted text, such as a config, that is folded under its caption."""

    caption: str
    text: str


class ScaleBar(NamedTuple):
    """The scale bar of a map.

    Attributes:
        label: Its length on the ground, such as "5 km".
        width_share: Its length as a share of the map's width.
    """

    label: str
    width_share: float


class Picture(NamedTuple):
    """A chart or a map.

    Attributes:
        caption: Shown above the image.
        image: A data URI.
        scale: The scale bar, if the image is a map.
        legend: The colour of each name.
    """

    caption: str
    image: str
    scale: ScaleBar | None = None
    legend: Mapping[str, str] | None = None


class Gallery(NamedTuple):
    """Pictures side by side, in as many rows as the screen needs."""

    pictures: Sequence[Picture]


class YearlyMap(NamedTuple):
    """One map through the years.

    Attributes:
        title: Shown above the map.
        images: Data URIs, by view and then by year. A view is one way to colour the map.
        scale: The scale bar.
    """

    title: str
    images: Mapping[str, Mapping[int, str]]
    scale: ScaleBar


class YearlyMaps(NamedTuple):
    """Maps under one slider that chooses the year.

    Attributes:
        maps: They are shown side by side.
        legends: The colour of each name, by view. The first view is shown, and a checkbox switches
            to the second, if there is one.
    """

    maps: Sequence[YearlyMap]
    legends: Mapping[str, Mapping[str, str]]

    @property
    def years(self) -> list[int]:
        """The years that any of the maps has, in ascending order."""
        years: set[int] = set()
        for yearly_map in self.maps:
            for images_by_year in yearly_map.images.values():
                years.update(images_by_year)
        return sorted(years)


class AreaBar(NamedTuple):
    """One class's area, as mapped and as estimated. NaN stands for an unknown figure.

    Attributes:
        name: The class.
        mapped: Its area in the map.
        estimate: Its area, adjusted for the map's errors.
        half_width: Half the width of the estimate's 95 % interval.
    """

    name: str
    mapped: float
    estimate: float
    half_width: float


class AreaBars(NamedTuple):
    """A bar chart of mapped and estimated areas.

    The page draws it as SVG, because matplotlib takes longer to import than `assess` takes to run.

    Attributes:
        caption: Shown above the chart.
        bars: One for each class.
        number_format: How the areas are written beside the bars.
    """

    caption: str
    bars: Sequence[AreaBar]
    number_format: str = "{:,.0f}"

    @property
    def axis_end(self) -> float:
        """The furthest that any bar or interval reaches."""
        ends = []
        for bar in self.bars:
            ends += [bar.mapped, bar.estimate, bar.estimate + bar.half_width]
        return max((end for end in ends if end > 0), default=1.0)


PagePart = Heading | Paragraph | Table | Listing | Gallery | YearlyMaps | AreaBars

_MACRO_OF_PART = {
    Heading: "heading",
    Paragraph: "paragraph",
    Table: "table",
    Listing: "listing",
    Gallery: "gallery",
    YearlyMaps: "yearly_maps",
    AreaBars: "bar_chart",
}


def format_number(number: Any, number_format: str = "{:,.0f}") -> str:
    """Format a number for a table; a dash stands for one that is not defined."""
    return "\N{EN DASH}" if pd.isna(number) else number_format.format(number)


def format_with_interval(estimate: float, half_width: float, number_format: str = "{:,.0f}") -> str:
    """Format an estimate with its confidence interval, as "120 ± 15".

    Args:
        estimate: NaN gives a dash.
        half_width: Half the interval's width. NaN gives the estimate alone.
        number_format: The format string of both numbers.
    """
    if pd.isna(estimate) or pd.isna(half_width):
        return format_number(estimate, number_format)
    return f"{number_format.format(estimate)} ± {number_format.format(half_width)}"


def write_page(path: Path, title: str, parts: Sequence[PagePart]) -> None:
    """Write one HTML file that holds all its images, styles and scripts.

    Args:
        path: The file to write.
        title: The page's title and first heading.
        parts: The content, from top to bottom.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("palmap.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("page.html").render(
        title=title,
        parts=[(_MACRO_OF_PART[type(part)], part) for part in parts],
        format_number=format_number,
    )
    path.write_text(html, encoding="utf-8")
