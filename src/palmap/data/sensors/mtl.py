"""Landsat's MTL metadata, and the factors from stored numbers to reflectance that it gives."""

import json
import math
import re
import sys
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from palmap.core.calendar import year_and_day
from palmap.core.errors import InputError
from palmap.data.encoding import Encoding
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.sensor import SOLAR_IRRADIANCE
from palmap.data.text import decode_text


class Mtl:
    """The entries of an MTL file in text, JSON or XML.

    A level-2 MTL holds the reflectance factors twice, so the levels are kept apart.
    """

    def __init__(self, file: ProductFile) -> None:
        self.file = file
        self._level1: dict[str, str] = {}
        self._level2: dict[str, str] = {}
        content, suffix = file.metadata(), file.path.suffix.lower()
        try:
            if suffix == ".xml":
                groups = ElementTree.fromstring(content)
                entries = [(g.tag, entry.tag, entry.text or "") for g in groups for entry in g]
            elif suffix == ".json":
                entries = list(_json_entries(json.loads(decode_text(content, file))))
            else:
                entries = list(_text_entries(decode_text(content, file, padded=True)))
        except (ValueError, ElementTree.ParseError) as error:
            raise InputError(
                f"{file} is truncated or damaged ({error}). Download it again."
            ) from error
        for group, key, value in entries:
            level = self._level2 if group.startswith("LEVEL2") else self._level1
            # Scenes have the same keys and mostly the same values, so thousands can share them.
            shared = sys.intern(value) if isinstance(value, str) else value
            level.setdefault(sys.intern(key), shared)

    def surface_reflectance(self, band: int, usual: Encoding) -> Encoding:
        scale = self.number(f"REFLECTANCE_MULT_BAND_{band}", level2=True)
        offset = self.number(f"REFLECTANCE_ADD_BAND_{band}", level2=True)
        if scale is None or offset is None:
            return usual
        return usual._replace(scale=scale, offset=offset)

    def top_of_atmosphere(self, band: int, satellite: int, date: np.datetime64) -> Encoding:
        """Return a level-1 band's reflectance, for the sun's elevation at the scene's centre."""
        elevation = self.number("SUN_ELEVATION")
        if elevation is None or elevation <= 0:
            raise InputError(
                f"{self.file} has the SUN_ELEVATION {elevation}, so the scene has no reflectance. "
                "Move it away."
            )
        scale = self.number(f"REFLECTANCE_MULT_BAND_{band}")
        offset = self.number(f"REFLECTANCE_ADD_BAND_{band}")
        top = self.number(f"QUANTIZE_CAL_MAX_BAND_{band}", f"QCALMAX_BAND{band}")
        if scale is None or offset is None:
            if satellite not in SOLAR_IRRADIANCE or not (factors := self.radiance(band)):
                raise InputError(
                    f"{self.file} has no factors that turn band {band} into reflectance. "
                    "Download the scene from Collection 2."
                )
            factor = per_radiance(satellite, band, date, self.number("EARTH_SUN_DISTANCE"))
            scale, offset = factors[0] * factor, factors[1] * factor
        sine = math.sin(math.radians(elevation))
        # The greatest number means that the detector was saturated.
        return Encoding(scale / sine, offset / sine, (0, top) if top else (0,), assumed=True)

    def radiance(self, band: int | str) -> tuple[float, float] | None:
        """Return the gain and the bias that turn a band's stored numbers into radiance."""
        top = self.number(f"QUANTIZE_CAL_MAX_BAND_{band}", f"QCALMAX_BAND{band}")
        most = self.number(f"RADIANCE_MAXIMUM_BAND_{band}", f"LMAX_BAND{band}")
        least = self.number(f"RADIANCE_MINIMUM_BAND_{band}", f"LMIN_BAND{band}")
        bottom = self.number(f"QUANTIZE_CAL_MIN_BAND_{band}", f"QCALMIN_BAND{band}")
        gain = self.number(f"RADIANCE_MULT_BAND_{band}")
        bias = self.number(f"RADIANCE_ADD_BAND_{band}")
        if most and top and least is not None and bottom is not None and top > bottom:
            gain = (most - least) / (top - bottom)  # old files round their own to three decimals
            bias = least - gain * bottom
        return None if gain is None or bias is None else (gain, bias)

    def number(self, *keys: str, level2: bool = False) -> float | None:
        for key in keys:
            if (text := (self._level2 if level2 else self._level1).get(key)) is not None:
                try:
                    number = float(text)
                except ValueError:
                    number = math.nan
                if not math.isfinite(number):
                    raise InputError(f'{self.file}: {key} is "{text}". Download it again.')
                return number
        return None


def per_radiance(
    satellite: int, band: int, date: np.datetime64, distance: float | None = None
) -> float:
    """Return the reflectance of one unit of radiance under an overhead sun."""
    day = year_and_day(np.asarray(date), 1)[1] + 1
    distance = distance or 1 - 0.01672 * math.cos(math.radians(0.9856 * (day - 4)))
    return math.pi * distance**2 / SOLAR_IRRADIANCE[satellite][band]


def _text_entries(text: str) -> Iterator[tuple[str, str, str]]:
    groups = [""]
    for key, value in re.findall(r'^\s*(\w+)[ \t]*=[ \t]*"?(.*?)"?[ \t]*$', text, re.MULTILINE):
        if key == "GROUP":
            groups.append(value)
        elif key == "END_GROUP":
            groups = groups[:-1] or [""]
        else:
            yield groups[-1], key, value
    if groups[1:] or not text.strip():
        raise ValueError(f"it ends early, in the group {groups[-1] or 'at its top'}")


def _json_entries(content: Any, group: str = "") -> Iterator[tuple[str, str, str]]:
    for key, value in content.items() if isinstance(content, dict) else ():
        yield from _json_entries(value, key) if isinstance(value, dict) else [(group, key, value)]
