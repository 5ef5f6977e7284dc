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
from palmap.models.features import Preprocessor
from palmap.training.series_store import SeriesStore

FEATURES = Preprocessor("ab", Calendar(1, (0, 100, 200)))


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
    monkeypatch.setattr(samples, "_CHUNK", 16)
    held, streamed = (SeriesStore(FEATURES, cached, memory) for memory in (2**20, 0))
    rows = torch.tensor([[49, 0, 17], [17, 16, 33]])
    assert streamed.streams and not held.streams
    assert torch.equal(streamed[rows].values, held[rows].values)
    assert torch.equal(streamed[rows].valid, held[rows].valid) and not held[rows].valid.all()
    assert [path.name for path in tmp_path.rglob("*")] == ["entry", "values.npy"]


def test_a_full_disk_is_named(cached, tmp_path, monkeypatch):
    def full(dir):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(InputError, match=f"more in {tmp_path} .No space left.*cache.path"):
        SeriesStore(FEATURES, cached, 0)
