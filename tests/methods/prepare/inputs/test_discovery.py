from tests.builders import palmap
from tests.methods.prepare.scenes import write_forest_scene


def test_no_input_is_written_over(tmp_path, capsys):
    scene = write_forest_scene(tmp_path / "scenes/a_20200101.tif")
    assert palmap("prepare", f"data.path={scene}", f"out={tmp_path}", "overwrite=true") == 2
    assert "lies where this run would write" in capsys.readouterr().err
