"""Amounts of memory or disk, as users write them."""

import re

from palmap.core.errors import InputError

_SIZE = re.compile(r"(?P<number>\d+\.?\d*|\.\d+) *(?P<prefix>[kmgt])(?P<binary>i?)b?")


def parse_size(key: str, text: str) -> int:
    """Return the bytes in "500MB", "2 GiB" or "1.5g". An error names the config's `key`."""
    match = _SIZE.fullmatch(text.strip().lower())
    if not match or not float(match["number"]):
        raise InputError(f"{key}={text} is no size. Write one with its unit, such as 500MB or 4GB.")
    base = 1024 if match["binary"] else 1000
    power = 1 + "kmgt".index(match["prefix"])
    return int(float(match["number"]) * base**power)
