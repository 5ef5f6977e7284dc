"""Legends, from the config's keys and from a file."""

import numpy as np
import pytest

from palmap.core.errors import InputError
from palmap.core.legend import Legend
from palmap.core.settings import conf_folder
from palmap.data.labels.legend_file import resolve_legend
from palmap.data.labels.legends import build_legend, labels_to_classes, unify_spelling
from palmap.data.settings import LegendSettings


def test_the_shipped_legend_is_table_2():
    rspo = resolve_legend(LegendSettings(path=str(conf_folder() / "legend/rspo.yaml")))
    classes = labels_to_classes(list(rspo.codes.values()), rspo).tolist()
    assert classes == ["plantation"] * 3 + ["other"] * 13 + ["forest"] * 3
    assert labels_to_classes(["disturbed  MANGROVE", "17"], rspo).tolist() == ["other", "forest"]
    legend = Legend(("plantation", "forest", "other"), "plantation", "other", ("plantation",))
    assert build_legend(classes, rspo) == legend


def test_labels_can_be_merged_ignored_or_swept_up():
    settings = LegendSettings(classes={"forest": ["Mata"]}, ignore=["cloud"], rest="other")
    classes = labels_to_classes(["mata", "Forest", "Cloud", "soy", ""], settings)
    assert classes.tolist() == ["forest", "forest", "", "other", ""]


def test_only_a_class_called_plantation_is_marked_unasked():
    assert build_legend(["soy", "Forest"], LegendSettings()) == Legend(("Forest", "soy"))
    assert build_legend(["soy", "Plantation"], LegendSettings()).sieved == ("Plantation",)
    assert build_legend(["10", "9"], LegendSettings(sieve=["9"])) == Legend(
        ("9", "10"), sieved=("9",)
    )


def test_spellings_merge_into_the_commonest():
    assert set(unify_spelling(np.array(["Forest", "forest", "Forest"]))) == {"Forest"}


def test_a_legend_file_keeps_names_as_text_and_replaces_only_its_own_keys(tmp_path):
    path = tmp_path / "legend.yaml"
    path.write_text("classes: {no: [off, 3]}\nrest: other\ncodes: {7: yes}\nplantation: null")
    loaded = resolve_legend(LegendSettings(path=str(path), rest="x", ignore=["y"], codes={1: "z"}))
    assert loaded == LegendSettings(
        classes={"no": ["off", "3"]}, rest="other", ignore=["y"], codes={7: "yes"}
    )
    path.write_text('{"1": "forest"}')
    assert resolve_legend(LegendSettings(path=str(path))).codes == {1: "forest"}


@pytest.mark.parametrize("content", ["clases: {}", "classes: [a]", "codes: {a: b}", "a: [", "text"])
def test_a_bad_legend_file_is_named(tmp_path, content):
    (tmp_path / "mine.yaml").write_text(content)
    with pytest.raises(InputError, match=r"mine\.yaml"):
        resolve_legend(LegendSettings(path=str(tmp_path / "mine.yaml")))
