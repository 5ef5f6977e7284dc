"""A job in which little is plain: classes mix, patches are ragged, and whole years are cloudy."""

import hashlib
import json

import numpy as np
import pytest
from affine import Affine
from scipy import ndimage

from tests.builders import ORIGIN, dates_of, palmap, write_tif


class Ragged:
    YEARS = range(2001, 2005)

    def __init__(self, folder, model):
        rng, self.model = np.random.default_rng(0), model
        fields = ndimage.gaussian_filter(rng.normal(size=(2, 4, 30, 44)), (0, 2, 1.2, 1.2))
        means = fields / fields.std() * np.array([600, 1200])[:, None, None, None]
        means += np.array([900, 3600])[:, None, None, None] + rng.normal(0, 200, means.shape)
        values = (means[:, :, None] + rng.normal(0, 60, (2, 4, 23, 30, 44))).clip(1)
        cloudy = (rng.random((4, 23, 30, 44)) < 0.4) | (rng.random((4, 1, 30, 44)) < 0.15)
        self.values = np.where(cloudy, -1, values).astype("int16")
        self.whole = self.write(folder / "whole")
        self.reference = self.run(folder / "reference")

    def write(self, folder, years=YEARS, rows=(0, 30), cols=(0, 44)):
        place, tiling = ORIGIN @ Affine.translation(cols[0], rows[0]), {"compress": "deflate"}
        for band, values in zip(("red", "nir"), self.values, strict=True):
            for year in years:
                part = values[year - 2001, :, slice(*rows), slice(*cols)]
                write_tif(
                    folder / f"{band}_{year}.tif", part, dates_of([year]), -1, place, **tiling
                )
        return folder

    def command(self, out, *settings, data=None):
        inputs = f"checkpoint={self.model}", f"data.path={data or self.whole}", "data.scale=0.0001"
        return "predict", *inputs, "sieve.min_pixels=12", *settings, f"out={out}"

    def run(self, out, *settings, data=None, status=0):
        assert palmap(*self.command(out, *settings, data=data)) == status
        return out

    @staticmethod
    def products(out):
        """Digest every result, byte for byte."""
        files = (
            p for p in out.rglob("[!.]*") if p.is_file() and "/." not in f"/{p.relative_to(out)}"
        )
        return {
            str(path.relative_to(out)): hashlib.sha256(path.read_bytes()).hexdigest()
            for path in files
            if path.name not in ("config.yaml", "summary.json")
        }

    @staticmethod
    def summary(out):
        return json.loads((out / "summary.json").read_text())

    def assert_as_reference(self, out):
        assert self.products(out) == self.products(self.reference)
        assert [path.name for path in out.glob(".*")] == [".evidence"]


@pytest.fixture(scope="session")
def ragged(tmp_path_factory, model):
    return Ragged(tmp_path_factory.mktemp("ragged"), model)
