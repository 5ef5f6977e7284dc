"""The MTL file, in which the USGS delivers a scene's metadata as text, JSON or XML."""

import json
import math
import re
import sys
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from palmap.core.errors import InputError
from palmap.data.rasters.files import ProductFile
from palmap.data.text import decode_text

_TEXT_ENTRY = re.compile(r'^\s*(\w+)[ \t]*=[ \t]*"?(.*?)"?[ \t]*$', re.MULTILINE)

_Entry = tuple[str, str, Any]  # the innermost group, the key and its value


class Mtl:
    """The entries of an MTL file.

    A level-2 MTL holds the reflectance factors twice, so the levels are kept apart. Where a method
    asks for two keys, the second is the spelling of older files.
    """

    def __init__(self, file: ProductFile) -> None:
        self.file = file
        self._level1: dict[str, Any] = {}
        self._level2: dict[str, Any] = {}
        for group, key, stated in _read_entries(file):
            entries = self._level2 if group.startswith("LEVEL2") else self._level1
            # Scenes have the same keys and mostly the same values, so thousands can share them.
            interned = sys.intern(stated) if isinstance(stated, str) else stated
            entries.setdefault(sys.intern(key), interned)

    def number(self, *keys: str, level2: bool = False) -> float | None:
        """Return the number under the first of `keys` that the file has, or None."""
        entries = self._level2 if level2 else self._level1
        for key in keys:
            stated = entries.get(key)
            if stated is None:
                continue
            try:
                number = float(stated)
            except ValueError:
                number = math.nan
            if not math.isfinite(number):
                raise InputError(f'{self.file}: {key} is "{stated}". Download it again.')
            return number
        return None

    def reflectance(self, band: int, level2: bool = False) -> tuple[float, float] | None:
        """Return the scale and the offset that turn a band's stored numbers into reflectance."""
        scale = self.number(f"REFLECTANCE_MULT_BAND_{band}", level2=level2)
        offset = self.number(f"REFLECTANCE_ADD_BAND_{band}", level2=level2)
        return None if scale is None or offset is None else (scale, offset)

    def radiance(self, band: int | str) -> tuple[float, float] | None:
        """Return the gain and the bias that turn a band's stored numbers into radiance."""
        max_count = self.max_count(band)
        max_radiance = self.number(f"RADIANCE_MAXIMUM_BAND_{band}", f"LMAX_BAND{band}")
        min_radiance = self.number(f"RADIANCE_MINIMUM_BAND_{band}", f"LMIN_BAND{band}")
        min_count = self.number(f"QUANTIZE_CAL_MIN_BAND_{band}", f"QCALMIN_BAND{band}")
        gain = self.number(f"RADIANCE_MULT_BAND_{band}")
        bias = self.number(f"RADIANCE_ADD_BAND_{band}")
        # Old files round their own gain to three decimals, so the ranges are better.
        if (
            max_radiance
            and max_count
            and min_radiance is not None
            and min_count is not None
            and max_count > min_count
        ):
            gain = (max_radiance - min_radiance) / (max_count - min_count)
            bias = min_radiance - gain * min_count
        return None if gain is None or bias is None else (gain, bias)

    def max_count(self, band: int | str) -> float | None:
        """Return the greatest number that a level-1 band stores."""
        return self.number(f"QUANTIZE_CAL_MAX_BAND_{band}", f"QCALMAX_BAND{band}")


def _read_entries(file: ProductFile) -> list[_Entry]:
    content = file.read_metadata()
    suffix = file.path.suffix.lower()
    try:
        if suffix == ".xml":
            groups = ElementTree.fromstring(content)
            return [(group.tag, entry.tag, entry.text or "") for group in groups for entry in group]
        if suffix == ".json":
            return list(_json_entries(json.loads(decode_text(content, file))))
        return list(_text_entries(decode_text(content, file, padded=True)))
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"{file} is truncated or damaged ({error}). Download it again.") from error


def _text_entries(text: str) -> Iterator[_Entry]:
    open_groups = [""]
    for key, stated in _TEXT_ENTRY.findall(text):
        if key == "GROUP":
            open_groups.append(stated)
        elif key == "END_GROUP":
            open_groups = open_groups[:-1] or [""]
        else:
            yield open_groups[-1], key, stated
    if len(open_groups) > 1 or not text.strip():
        raise ValueError(f"it ends early, in the group {open_groups[-1] or 'at its top'}")


def _json_entries(content: Any, group: str = "") -> Iterator[_Entry]:
    if not isinstance(content, dict):
        return
    for key, stated in content.items():
        if isinstance(stated, dict):
            yield from _json_entries(stated, key)
        else:
            yield group, key, stated
