import sys

import pytest
import torch

from palmap.core.errors import InputError
from palmap.core.limits import MAX_CLASSES
from palmap.kernels import cuda

BUILDS = [("gaps", 1), ("components", 1), ("viterbi", 3), ("forward_backward", 3)]
LARGEST_BUILDS = [("viterbi", MAX_CLASSES), ("forward_backward", MAX_CLASSES)]


@pytest.mark.parametrize(
    ("name", "classes", "arch"),
    [(*build, arch) for build in BUILDS for arch in ("75", "80", "90")]
    + [(*build, "80") for build in LARGEST_BUILDS],
)
def test_nvrtc_compiles_every_source(name, classes, arch):
    # CuPy's higher-level compile functions ask the driver for a device; its NVRTC binding does not.
    nvrtc = pytest.importorskip("cupy", reason="needs CuPy").cuda.nvrtc
    program = nvrtc.createProgram(cuda.read_source(name), f"{name}.cu", (), ())
    try:
        nvrtc.compileProgram(program, (*cuda.compiler_options(classes), f"-arch=sm_{arch}"))
        binary = nvrtc.getCUBIN(program)
    finally:
        warnings = nvrtc.getProgramLog(program)
        nvrtc.destroyProgram(program)
        assert not warnings
    assert binary.startswith(b"\x7fELF")
    assert f"sm_{arch}".encode() in binary


def test_missing_cupy_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match="`cuda` extra"):
        cuda.launch("gaps", "fill_gaps", 1, torch.zeros(1))
