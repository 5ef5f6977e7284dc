from pathlib import Path

import pytest

from palmap.config.schema import Config
from palmap.core.errors import InputError
from palmap.engine.run_folder import run_folder
from palmap.methods.landcover.settings import TRAIN


def write(out, names, **settings):
    with run_folder(TRAIN, Config(out=str(out), **settings), ["a", "sub/b"]) as folder:
        for name in names:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(str(settings))


def test_only_the_same_run_replaces_results_unasked(tmp_path):
    (tmp_path / "notes").write_text("mine")
    write(tmp_path, ["a", "sub/b"])
    write(tmp_path, ["a", "sub/b"], device="cpu")
    with pytest.raises(InputError, match="overwrite=true"):
        write(tmp_path, ["a"], seed=1)
    assert "cpu" in (tmp_path / "a").read_text()
    write(tmp_path, ["a"], seed=1, overwrite=True)
    assert {p.name for p in tmp_path.rglob("*") if p.is_file()} == {"a", "config.yaml", "notes"}


def test_a_run_from_before_a_key_existed_is_the_same_run(tmp_path):
    write(tmp_path, ["a"])
    text = (tmp_path / "config.yaml").read_text()
    (tmp_path / "config.yaml").write_text(text.replace("  mosaic: false\n", ""))
    write(tmp_path, ["a"])
    assert "  mosaic: false\n" in text and (tmp_path / "config.yaml").read_text() == text


def test_a_users_file_of_the_same_name_is_kept(tmp_path):
    (tmp_path / "a").write_text("mine")
    with pytest.raises(InputError, match="already holds a"):
        write(tmp_path, ["a"])


def test_an_interrupted_run_leaves_the_earlier_one_whole(tmp_path):
    write(tmp_path, ["a"])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with (
        pytest.raises(KeyboardInterrupt),
        run_folder(TRAIN, Config(out=str(tmp_path)), ["a"]) as folder,
    ):
        (folder / "a").write_text("half")
        raise KeyboardInterrupt
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_run_that_dies_while_its_files_are_moved_can_be_run_again(tmp_path, monkeypatch):
    def replace(path, target, move=Path.replace):
        if target.name == "b":
            raise KeyboardInterrupt
        return move(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", replace)
        write(tmp_path, ["a", "sub/b"])
    assert (tmp_path / "a").exists() and not (tmp_path / "config.yaml").exists()
    write(tmp_path, ["a", "sub/b"])
    assert {path.name for path in tmp_path.iterdir()} == {"a", "sub", "config.yaml"}
