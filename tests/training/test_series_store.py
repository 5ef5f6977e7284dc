import errno
import tempfile

import numpy as np
import pandas as pd
import pytest
import torch

from palmap.core import samples
from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.models.preprocessor import Preprocessor
from palmap.training.series_store import SeriesStore

PREPROCESSOR = Preprocessor("ab", Calendar(1, (0, 100, 200)))


@pytest.fixture
def cached(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(50, 4, 2)).astype("f")
    values[:, 1:][rng.random((50, 3)) < 0.4] = np.nan
    (tmp_path / "entry").mkdir()
    np.save(tmp_path / "entry/values.npy", values)
    source = np.load(tmp_path / "entry/values.npy", mmap_mode="r").transpose(1, 2, 0)
    return Samples(source, np.array([0, 90, 150, 210]), ("a", "b"), pd.DataFrame(index=range(50)))


def test_streamed_series_are_those_that_are_held_and_leave_no_file(cached, tmp_path, monkeypatch):
    monkeypatch.setattr(samples, "_CHUNK_SAMPLES", 16)
    in_memory = SeriesStore(PREPROCESSOR, cached, memory_bytes=2**20)
    streamed = SeriesStore(PREPROCESSOR, cached, memory_bytes=0)
    rows = torch.tensor([[49, 0, 17], [17, 16, 33]])
    assert streamed.is_streamed and not in_memory.is_streamed
    assert torch.equal(streamed[rows].values, in_memory[rows].values)
    assert torch.equal(streamed[rows].valid, in_memory[rows].valid)
    assert not in_memory[rows].valid.all()
    assert [path.name for path in tmp_path.rglob("*")] == ["entry", "values.npy"]


def test_a_full_disk_is_named(cached, tmp_path, monkeypatch):
    def full_disk(dir):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full_disk)
    with pytest.raises(InputError, match=f"more in {tmp_path} .No space left.*cache.path"):
        SeriesStore(PREPROCESSOR, cached, memory_bytes=0)
