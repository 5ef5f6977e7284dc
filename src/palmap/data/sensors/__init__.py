"""The sensors. Each is one file here that defines a `READER`; docs/imagery.md says how to add one.

The other files are what a sensor's file builds on: reader.py has the record that it fills in,
sensor.py describes bands, quality.py describes masks, and mtl.py reads a metadata format.
"""

import pkgutil
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from palmap.data.sensors.reader import SensorReader


@cache
def sensor_readers() -> "tuple[SensorReader, ...]":
    """Return the reader of every sensor, in the order in which they are offered files."""
    modules = [import_module(f"{__name__}.{info.name}") for info in pkgutil.iter_modules(__path__)]
    readers = [module.READER for module in modules if "READER" in vars(module)]
    return tuple(sorted(readers, key=lambda reader: reader.precedence.files))
