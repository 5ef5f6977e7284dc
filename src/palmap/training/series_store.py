"""The series that a stage trains on, in memory or on disk."""

import mmap
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.models.features import Preprocessor
from palmap.models.series import Series


class SeriesStore:
    """Prepares samples once. If they exceed `memory` bytes, they stream from a file."""

    def __init__(self, features: Preprocessor, samples: Samples, memory: int) -> None:
        self.features, self.streams = features, len(samples) * features.sample_bytes > memory
        self._series = _on_disk(features, samples) if self.streams else features.series_of(samples)

    def fetch(self, rows: Tensor) -> tuple[Series, Tensor]:
        """Return series that include `rows`, and where each of the rows stands among them."""
        device = self.features.centre.device
        if self._series.values.device == device:
            return self._series, rows
        distinct, positions = rows.cpu().unique(return_inverse=True)
        return self._series[distinct].to(device), positions

    def __getitem__(self, rows: Tensor) -> Series:
        series, positions = self.fetch(rows)
        return series[positions]


def _on_disk(features: Preprocessor, samples: Samples) -> Series:
    """Map a file without a name, which goes when the series do, even if the process is killed."""
    shape = len(samples), len(features.calendar.days), len(features.bands)
    rows, valid_from = np.arange(len(samples)), 4 * int(np.prod(shape))
    # The cache has room for samples, where the temporary folder may itself be memory.
    cached = getattr(samples.source, "filename", None)
    folder = Path(cached).parents[1] if cached else Path(tempfile.gettempdir())
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            for run in samples.chunks():
                part = features.series_of(samples, rows[run]).to(torch.device("cpu"))
                for start, tensor in ((0, part.values), (valid_from, part.valid)):
                    file.seek(start + run.start * tensor[0].nbytes)
                    file.write(tensor.numpy().data)
            file.flush()
            mapped = mmap.mmap(file.fileno(), 0)
    except OSError as error:
        size = len(samples) * features.sample_bytes
        raise InputError(
            f"Samples that exceed half of `memory` need {size / 1e9:.1f} GB more in {folder} "
            f"({error.strerror}). Raise memory, set cache.path, or lower labels.per_type."
        ) from error
    mapped.madvise(mmap.MADV_RANDOM)
    content = torch.frombuffer(mapped, dtype=torch.uint8)
    values, valid = content[:valid_from].view(torch.float32), content[valid_from:].view(torch.bool)
    return Series(values.view(shape), valid.view(shape[:2]))
