import gzip
import shutil

import pytest

from tests.compatibility.released import PROJECT


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Work in a copy of the folder in which release 6552f1c ran, restored to how it was left.

    Empty folders are stored with a file `.empty`, GeoPackages gzipped, and the one absolute path,
    in design.json, as `@PROJECT@`.
    """
    folder = shutil.copytree(PROJECT, tmp_path / "project")
    for marker in list(folder.rglob(".empty")):
        marker.unlink()
    for archive in list(folder.rglob("*.gz")):
        archive.with_suffix("").write_bytes(gzip.decompress(archive.read_bytes()))
        archive.unlink()
    design = folder / "design" / "design.json"
    design.write_text(design.read_text().replace("@PROJECT@", str(folder)))
    monkeypatch.chdir(folder)
    return folder
