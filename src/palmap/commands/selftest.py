"""`palmap selftest`: checks each CUDA kernel against its CPU version, and times both."""

import torch

from palmap.core.errors import InputError
from palmap.engine.settings import RunSettings
from palmap.kernels.comparison import KernelComparison, compare_kernels
from palmap.kernels.devices import choose_device

_HEADER = f"{'kernel':<20}{'CPU ms':>10}{'GPU ms':>10}{'ratio':>8}{'difference':>12}  result"


def run(settings: RunSettings) -> None:
    """Print a row for each kernel as it finishes, and fail if the GPU differs in any."""
    device = _require_gpu()
    gpu_name = torch.cuda.get_device_name(device)
    print(f"{gpu_name} beside {torch.get_num_threads()} CPU threads, on generated data")
    print(_HEADER)
    differing = []
    for comparison in compare_kernels(device, settings.seed):
        print(_format_row(comparison))
        if not comparison.agrees:
            differing.append(comparison.name)
    if differing:
        raise OSError(f"The GPU differs from the CPU in: {', '.join(differing)}. Use device=cpu.")


def _require_gpu() -> torch.device:
    if not torch.cuda.is_available():
        raise InputError("torch finds no GPU to test. Check the driver, with nvidia-smi.")
    return choose_device("cuda")


def _format_row(comparison: KernelComparison) -> str:
    speedup = comparison.cpu_seconds / comparison.gpu_seconds
    verdict = "agrees" if comparison.agrees else "DIFFERS"
    return (
        f"{comparison.name:<20}{comparison.cpu_seconds * 1e3:>10.2f}"
        f"{comparison.gpu_seconds * 1e3:>10.2f}{speedup:>8.1f}"
        f"{comparison.difference:>12.1e}  {verdict}"
    )
