"""`palmap selftest`."""

import torch

from palmap.core.errors import InputError
from palmap.engine.settings import RunSettings
from palmap.kernels.comparison import compare_kernels
from palmap.kernels.devices import choose_device


def run(config: RunSettings) -> None:
    device = _gpu()
    gpu_name, threads = torch.cuda.get_device_name(device), torch.get_num_threads()
    print(f"{gpu_name} beside {threads} CPU threads, on generated data")
    print(f"{'kernel':<20}{'CPU ms':>10}{'GPU ms':>10}{'ratio':>8}{'difference':>12}  result")
    failed = []
    for name, cpu, gpu, difference, agrees in compare_kernels(device, config.seed):
        times = f"{cpu * 1e3:>10.2f}{gpu * 1e3:>10.2f}{cpu / gpu:>8.1f}"
        print(f"{name:<20}{times}{difference:>12.1e}  {'agrees' if agrees else 'DIFFERS'}")
        failed += [name] * (not agrees)
    if failed:
        raise OSError(f"The GPU differs from the CPU in: {', '.join(failed)}. Use device=cpu.")


def _gpu() -> torch.device:
    if not torch.cuda.is_available():
        raise InputError("torch finds no GPU to test. Check the driver, with nvidia-smi.")
    return choose_device("cuda")
