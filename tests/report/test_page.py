import numpy as np
import pandas as pd
import pytest

from palmap.report.page import (
    AreaBar,
    AreaBars,
    Heading,
    Listing,
    Paragraph,
    Table,
    format_with_interval,
    write_page,
)


@pytest.mark.parametrize(
    ("estimate", "half_width", "text"),
    [(1200.4, 15.2, "1,200 ± 15"), (1200.4, np.nan, "1,200"), (np.nan, 15.2, "\N{EN DASH}")],
)
def test_an_interval_is_shown_as_far_as_it_is_known(estimate, half_width, text):
    assert format_with_interval(estimate, half_width) == text


def test_every_part_escapes_its_text_once(tmp_path):
    name = "<x>"
    parts = [
        Heading(name),
        Paragraph(name),
        Listing("Config", name),
        Table(pd.DataFrame({"Class": [name]})),
        AreaBars("Areas", [AreaBar(name, mapped=1, estimate=2, half_width=0.5)]),
    ]
    write_page(tmp_path / "page.html", "Title", parts)
    html = (tmp_path / "page.html").read_text()
    assert name not in html and html.count("&lt;x&gt;") == len(parts)
