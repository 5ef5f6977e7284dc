import json

import numpy as np
import pandas as pd
import pytest

from tests.builders import QUICK, dates_of, palmap

FOREST = "model=random_forest", "model.options.trees=8"
LEVELS = {"oak": (0.1, 0.3), "poplar": (0.3, 0.3), "beech": (0.2, 0.6), "mixed": (0.2, 0.3)}


def region(path, classes, shift=0.0, dates=None, bands=("red", "nir"), count=20):
    """Write `count` polygons of each class, with two pixels each."""
    rng, dates = np.random.default_rng(0), dates_of([2020], 60) if dates is None else dates
    rows = [
        (
            f"{name}{n}",
            n // 2 / 100,
            k,
            name,
            f"{name}{n // 2}",
            date,
            *rng.normal(LEVELS[name], 0.01) + shift,
        )
        for k, name in enumerate(classes)
        for n in range(2 * count)
        for date in dates
    ]
    columns = ["sample_id", "longitude", "latitude", "label", "polygon_id", "date", *bands]
    pd.DataFrame(rows, columns=columns).to_csv(path, index=False)
    return path


@pytest.fixture
def source(tmp_path):
    return f"data.path={region(tmp_path / 'west.csv', ['oak', 'poplar'])}"


def adapted(out, *arguments):
    assert palmap("adapt", "repeats=1", *arguments, f"out={out}") == 0
    return pd.read_csv(out / "curve.csv")


@pytest.mark.parametrize("model", [FOREST, QUICK], ids=["forest", "network"])
def test_labels_carry_a_model_over_and_discover_a_class_on_another_calendar(
    source, tmp_path, model
):
    east = region(tmp_path / "east.csv", ["oak", "poplar", "beech"], dates=dates_of([2021], 45))
    curve = adapted(
        tmp_path / "a", source, f"target.path={east}", *model, "strategy=auto", "budget=25"
    )
    assert list(curve)[:6] == [
        "strategy",
        "repeat",
        "labels_added",
        "domain",
        "overall_accuracy",
        "macro_f1",
    ]
    target = curve[curve["domain"] == "target"].set_index("labels_added")["overall_accuracy"]
    assert list(target.index) == [0, 10, 20, 25] and target[0] == pytest.approx(2 / 3, abs=0.01)
    assert target[25] == 1 and curve[curve["domain"] == "source"]["overall_accuracy"].min() == 1
    assert (
        palmap(
            "predict", f"checkpoint={tmp_path}/a/model", f"data.path={east}", f"out={tmp_path}/p"
        )
        == 0
    )
    assert set(pd.read_csv(tmp_path / "p/predictions.csv")["predicted"]) == {
        "oak",
        "poplar",
        "beech",
    }


def test_a_cascade_with_a_mixed_class_until_the_pools_are_exhausted(source, tmp_path, capsys):
    targets = [
        region(tmp_path / f"{n}.csv", ["oak", "poplar", "mixed"], s, count=6)
        for n, s in (("b", 0.1), ("c", -0.1))
    ]
    arguments = (
        source,
        f"target.path=[{targets[0]},{targets[1]}]",
        "mixed=Mixed",
        "repeats=2",
        *FOREST,
    )
    curve = adapted(out := tmp_path / "a", *arguments)
    assert "exhausted" in capsys.readouterr().err
    assert set(pd.read_csv(out / "stops.csv")["reason"]) == {"exhausted"}
    assert set(curve["strategy"]) == {"auto", "random", "weighted_random"}
    second = curve[curve["stage"] == 2].groupby("domain")["region"].unique().map(list)
    assert second.to_dict() == {"source": ["west.csv", "b.csv"], "target": ["c.csv"]}
    chosen, classes = pd.read_csv(out / "chosen.csv"), pd.read_csv(out / "classes.csv")
    assert not chosen.duplicated(["strategy", "repeat", "stage", "sample_id"]).any()
    # An exhausted pool shows the split: it has both pixels of a polygon, or neither.
    polygon = chosen["class"] + (
        chosen["sample_id"].str.extract(r"(\d+)")[0].astype(int) // 2
    ).astype(str)
    assert set(chosen.groupby(["strategy", "repeat", "stage", polygon]).size()) == {2}
    assert "mixed" not in set(chosen["class"]) and set(
        classes.query("`class` == 'mixed'")["f1"]
    ) == {0}
    assert "mixed" not in json.loads((out / "model/model.json").read_text())["legend"]["classes"]
    assert "auto against random" in (out / "report.html").read_text()
    pd.testing.assert_frame_equal(adapted(tmp_path / "again", *arguments), curve)


def test_the_papers_set_up_balances_its_samples_and_a_plateau_ends_it(tmp_path):
    west = pd.read_csv(region(tmp_path / "w.csv", ["oak", "poplar"]))
    bands = "blue", "green", "rededge1", "rededge2", "rededge3", "nir_narrow", "swir1", "swir2"
    west = west.assign(**dict.fromkeys(bands, west["red"]))
    west[(west["label"] == "oak") | (west["longitude"] < 0.08)].to_csv(
        tmp_path / "w.csv", index=False
    )
    inputs = (
        f"data.path={tmp_path}/w.csv",
        f"target.path={tmp_path}/w.csv",
        "experiment=poplar",
        FOREST[1],
    )
    adapted(out := tmp_path / "a", *inputs, "strategy=margin", "batch=2", "plateau.rounds=2")
    assert pd.read_csv(out / "stops.csv")[["labels_added", "reason"]].to_numpy().tolist() == [
        [4, "plateau"]
    ]
    model = json.loads((out / "model/model.json").read_text())
    assert len(model["bands"]) == 10 and set(np.diff(model["calendar"]["days"])) == {10}
    adapted(out := tmp_path / "b", *inputs, "strategy=random", "batch=100")
    assert pd.read_csv(out / "chosen.csv")["class"].value_counts().tolist() == [8, 8]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bands": ("red", "swir1")}, "needs the bands nir"),
        ({"dates": dates_of([2020], 20)[:5]}, "Give the same season"),
        ({"shift": 3000}, "target.scale"),
        ({"count": 1}, "too few"),
    ],
)
def test_a_target_that_does_not_fit_is_refused(source, tmp_path, refused, change, message):
    east = region(tmp_path / "east.csv", ["oak", "poplar"], **change)
    assert message in refused("adapt", source, f"target.path={east}", *FOREST)
