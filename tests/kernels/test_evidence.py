import numpy as np
import pytest
import torch

from palmap.kernels import cuda
from palmap.kernels.evidence import look_up_evidence


@pytest.mark.parametrize("gpu_path", [False, True])
def test_evidence_lookup_equals_indexing(monkeypatch, gpu_path):
    monkeypatch.setattr(cuda, "on_gpu", lambda tensor: gpu_path)
    rng = np.random.default_rng(0)
    table = rng.random((3, 256), np.float32)
    symbols = rng.integers(256, size=(70, 5), dtype="u1").T
    evidence = look_up_evidence(torch.tensor(table), torch.from_numpy(symbols))
    np.testing.assert_array_equal(evidence, table[:, symbols].swapaxes(0, 1))
