"""Colours that the reports of several methods share."""

from collections.abc import Sequence
from itertools import cycle

# The plantation class's own colour is not among these, because a map may show it beside them.
_SPECIES_COLOURS = ("#882255", "#0072b2", "#cc79a7", "#56b4e9", "#d55e00", "#332288", "#999933")


def species_colours(names: Sequence[str]) -> dict[str, str]:
    """Give each species a colour, as #rrggbb. The colours repeat if there are many species."""
    return dict(zip(names, cycle(_SPECIES_COLOURS), strict=False))
