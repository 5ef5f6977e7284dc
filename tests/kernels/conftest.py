import shutil
import sys

import pytest
import torch

from palmap.kernels import cuda
from tests.kernels import host_cupy


@pytest.fixture(autouse=True)
def several_threads():
    """The CPU kernels are cut into as many spans as torch has threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.fixture(params=["numba", "cuda-on-host", "cuda"])
def put(request, monkeypatch):
    """Put an array on a device, for Numba, the CUDA source on host threads, and a GPU in turn."""
    device = "cuda" if request.param == "cuda" else "cpu"
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    on_host = request.param == "cuda-on-host"
    if on_host:
        if not shutil.which("g++"):
            pytest.skip("needs g++")
        monkeypatch.setitem(sys.modules, "cupy", host_cupy)
        monkeypatch.setattr(cuda, "on_gpu", lambda tensor: True)
        monkeypatch.setattr(torch.cuda, "current_stream", lambda device: None)
        host_cupy.launches.clear()
    yield lambda array: torch.as_tensor(array, device=device)
    cuda._compile_module.cache_clear()
    assert not on_host or host_cupy.launches, "the test never reached a CUDA kernel"
