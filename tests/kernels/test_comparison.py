import pytest
import torch

from palmap.kernels import comparison, cuda
from tests.builders import palmap


@pytest.mark.parametrize("put", ["cuda-on-host"], indirect=True)
def test_the_selftest_passes_the_cuda_sources_and_catches_a_fault(put, monkeypatch, capsys):
    """The second run of each kernel takes the CUDA source, on host threads."""
    takes_cuda = iter([False, True] * 8)
    time_case = comparison._time_case
    read_source = cuda.read_source

    def time_each_side_in_turn(case, device):
        on_gpu = next(takes_cuda)
        monkeypatch.setattr(cuda, "on_gpu", lambda tensor: on_gpu)
        return time_case(case, device)

    def read_faulty_source(file_stem):
        return read_source(file_stem).replace("* fraction", "* fraction / 2")

    monkeypatch.setattr(comparison, "_time_case", time_each_side_in_turn)
    monkeypatch.setattr(comparison, "BLOCK_EDGE", 16)
    monkeypatch.setattr("palmap.commands.selftest._require_gpu", lambda: torch.device("cpu"))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "No GPU")
    assert palmap("selftest") == 0 and capsys.readouterr().out.count("agrees") == 4

    cuda._compile_module.cache_clear()
    monkeypatch.setattr(cuda, "read_source", read_faulty_source)
    assert palmap("selftest") == 1
    assert "differs from the CPU in: Scaling and filling." in capsys.readouterr().err


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_it_needs_a_gpu(capsys):
    assert palmap("selftest") == 2 and "no GPU" in capsys.readouterr().err
