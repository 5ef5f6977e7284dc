import io
import os
import subprocess
import sys
import tarfile
import zipfile

import pytest

from palmap.core.errors import InputError
from palmap.data.rasters import archives
from tests.products import assert_land, cubes_of, landsat, packed, values_of


@pytest.mark.parametrize("kind", ["zip", "tar", "tar.gz"])
@pytest.mark.parametrize("share", [0, 0.3, 0.6])
def test_a_truncated_archive_is_named(tmp_path, kind, share):
    path = packed(landsat(tmp_path), kind)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(InputError, match=rf"T1\.{kind}.* truncated"):
        cubes_of(tmp_path)


@pytest.mark.parametrize("kind", ["zip", "tar", "tar.gz"])
def test_nothing_is_written_outside_the_scratch_folder_and_that_goes(tmp_path, kind):
    product = landsat(tmp_path / "source")
    scratch = tmp_path / "scratch"
    members = {path.name: path.read_bytes() for path in product.iterdir()}
    members |= dict.fromkeys(["../../../up.hdf", f"{tmp_path}/absolute.hdf"], b"stray")
    path = tmp_path / f"product.{kind}"
    if kind == "zip":
        with zipfile.ZipFile(path, "w") as zipped:
            for name, content in members.items():
                zipped.writestr(name, content)
    else:
        with tarfile.open(path, "w:gz" if kind == "tar.gz" else "w") as tar:
            link = tarfile.TarInfo("out")
            link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path)
            tar.addfile(link)
            for name, content in (members | {"out/linked.txt": b"stray"}).items():
                info = tarfile.TarInfo(name)
                info.size = len(content)
                tar.addfile(info, io.BytesIO(content))
    scratch.mkdir()
    before = sorted(tmp_path.rglob("*"))
    process = subprocess.run(
        [sys.executable, "-m", "palmap", "inspect", f"data.path={path}"],
        env=os.environ | {"TMPDIR": str(scratch)}, cwd=scratch, capture_output=True, text=True,
    )  # fmt: skip
    assert process.returncode == 0 and process.stdout.count("points outside the archive") == 2
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("limit", ["MAX_ARCHIVE_MEMBERS", "MAX_UNPACKED_BYTES"])
@pytest.mark.parametrize("kind", ["zip", "tar.gz"])
def test_an_archive_past_a_limit_is_refused(tmp_path, monkeypatch, limit, kind):
    monkeypatch.setattr(archives, limit, 5)
    with pytest.raises(InputError, match="the limit for an archive"):
        cubes_of(packed(landsat(tmp_path), kind))


def test_an_archive_beside_its_unpacked_copy_is_one_scene(tmp_path):
    packed(landsat(tmp_path), "tar", flat=True)
    landsat(tmp_path)
    (cube,) = cubes_of(tmp_path)
    assert len(cube.tile_scenes) == 1
    assert_land(values_of(tmp_path)["red"][0], "red")
