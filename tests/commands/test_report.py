import json

import numpy as np

from tests.browser import PHONE, open_report
from tests.builders import palmap, write_tif


def test_names_with_markup_stay_text_and_the_runs_config_stays(tmp_path):
    maps = write_tif(tmp_path / "m.tif", np.array([[[1, 2]]] * 3, "uint8"), [2001, 2002, 2003])
    (tmp_path / "names.json").write_text(json.dumps({"1": "<script>x</script>", "2": r"$\bad{$"}))
    run = tmp_path / "run"
    inputs = f"maps.path={maps}", f"legend.path={tmp_path}/names.json"
    assert palmap("smooth", *inputs, f"out={run}") == 0
    assert palmap("report", f"run={run}", f"out={run}") == 0
    html = (run / "report.html").read_text()
    assert "&lt;script&gt;x" in html and "<script>x" not in html and "simulated" not in html
    assert "command: smooth" in (run / "config.yaml").read_text()
    with open_report(run / "report.html", PHONE) as page:
        assert "<script>x</script>" in page.locator(".legend").first.inner_text()


def test_a_folder_without_maps_is_refused(refused, tmp_path):
    assert "has no classes.tif" in refused("report", f"run={tmp_path}")
