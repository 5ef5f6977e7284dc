"""Runs one job in a process of its own, and reports its time and memory."""

import gc
import json
import re
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import NamedTuple


class Measured(NamedTuple):
    """Seconds from the start of the process, seconds after its imports, and peak resident bytes."""

    whole: float
    work: float
    peak: float


def measure(command, *arguments):
    """Run a command of palmap, or "stock" with the arguments of `stock_pipeline.run`."""
    started = time.perf_counter()
    line = [sys.executable, __file__, command, *map(str, arguments)]
    output = subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout
    return Measured(time.perf_counter() - started, *json.loads(output))


if __name__ == "__main__":
    command, *arguments = sys.argv[1:]
    gc.disable()  # as palmap starts; the peer gets the same
    module = import_module("stock_pipeline" if command == "stock" else f"palmap.commands.{command}")
    gc.freeze()
    gc.enable()
    started = time.perf_counter()
    if command == "stock":
        module.run(*map(Path, arguments))
    elif status := import_module("palmap.cli").main([command, *arguments]):
        sys.exit(status)
    peak = re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]
    print(json.dumps([time.perf_counter() - started, 1024 * int(peak)]))
