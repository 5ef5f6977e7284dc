"""`train` and `predict` with histories, on parcels whose histories are known."""

import json

import numpy as np
import pandas as pd
import pytest

from palmap.core.changes import HISTORY_NAMES
from tests.browser import PHONE, open_report
from tests.builders import QUICK, palmap, read_tif
from tests.parcels import FOREST, GRASS, PARCELS, SOIL

CLASSES = "", "forest", "other", "plantation"  # by code
HISTORIES = [parcel.history for parcel in PARCELS]
CONVERTED = HISTORIES.index("forest to plantation")


@pytest.fixture(scope="module")
def trained(parcels, tmp_path_factory):
    out = tmp_path_factory.mktemp("histories")
    inputs = f"data.path={parcels.cube}", f"labels.path={parcels.points}"
    assert palmap("train", *inputs, *QUICK, "trainer.max_epochs=10", f"out={out}") == 0
    return out


@pytest.fixture(scope="module")
def mapped(parcels, trained):
    return predict(trained, parcels.cube, trained / "maps")


def predict(trained, data, out, *settings):
    assert (
        palmap("predict", f"checkpoint={trained}", f"data.path={data}", *settings, f"out={out}")
        == 0
    )
    return out


def layer(out, name):
    (path,) = out.glob(f"*/{name}.tif")
    return read_tif(path)[0]


def histories_in(out, parcels):
    return [HISTORY_NAMES[code - 1] for code in parcels.by_parcel(layer(out, "history"))]


def test_labels_of_one_year_tell_every_history_apart_and_date_it(parcels, mapped):
    assert histories_in(mapped, parcels) == HISTORIES
    prior_classes = [CLASSES[code] for code in parcels.by_parcel(layer(mapped, "prior_class"))]
    assert prior_classes == [parcel.prior_class for parcel in PARCELS]
    planting_years = parcels.by_parcel(layer(mapped, "planting_year"))
    assert planting_years == [parcel.planting_year for parcel in PARCELS]
    assert parcels.by_parcel(layer(mapped, "clearing_year")) == [p.clearing_year for p in PARCELS]
    is_likely = parcels.by_parcel(layer(mapped, "conversion_probability") > 0.8)
    assert np.flatnonzero(is_likely).tolist() == [CONVERTED]


def test_the_classes_and_the_table_agree_with_the_dates(parcels, mapped):
    classes = read_tif(mapped / "cube/classes.tif")
    clearing, planting, prior = (
        layer(mapped, name) for name in ("clearing_year", "planting_year", "prior_class")
    )
    years = np.array(parcels.YEARS)[:, None, None]
    assert (classes[(years >= planting) & (planting > 0)] == CLASSES.index("plantation")).all()
    before_clearing = (classes * (years == clearing - 1.0)).sum(axis=0)
    np.testing.assert_array_equal(before_clearing[clearing > 0], prior[clearing > 0])

    keys = ["clearing_year", "planting_year", "prior_class"]
    pixels = pd.DataFrame(
        dict(
            zip(
                keys,
                (clearing.ravel(), planting.ravel(), np.take(CLASSES, prior.ravel())),
                strict=True,
            )
        )
    )
    table = pd.read_csv(mapped / "conversions.csv")
    assert list(table)[:5] == [*keys, "species", "area_ha"]
    expected_ha = pixels[pixels["prior_class"] != ""].groupby(keys).size()  # a pixel has 1 ha
    assert table.groupby(keys)["area_ha"].sum().to_dict() == expected_ha.to_dict()


def drought(values, years):
    values[years == 2009] += 0.3 * (SOIL - FOREST)[:, None, None]


def new_sensor(values, years):
    values[years >= 2009] *= np.array([0.9, 0.9, 0.93, 1.3])[:, None, None]


def gap(values, years):
    values[np.isin(years, (2010, 2011))] = np.nan


def cloud(values, years):
    values[years == 2009, :, :5] = 0.4
    values[years == 2012, :, :, :8] = 0.4


@pytest.mark.parametrize("spoil", [drought, new_sensor, gap, cloud])
def test_what_spoils_the_imagery_is_no_clearing(parcels, trained, tmp_path, spoil):
    values = parcels.values.copy()
    spoil(values, parcels.years)
    out = predict(trained, parcels.write(tmp_path / "cube", values), tmp_path / "out")
    assert histories_in(out, parcels) == HISTORIES
    assert not layer(out, "clearing_year")[:, : 5 * parcels.WIDTH].any()


def test_two_years_date_a_clearing_and_one_says_that_it_cannot(parcels, trained, tmp_path, capsys):
    out = predict(trained, parcels.write(tmp_path / "two", years=(2011, 2012)), tmp_path / "A")
    expected = [2012 * (parcel.clearing_year == 2012) for parcel in PARCELS]
    assert parcels.by_parcel(layer(out, "clearing_year")) == expected
    assert "nothing can be dated" not in capsys.readouterr().err

    out = predict(trained, parcels.write(tmp_path / "one", years=[2012]), tmp_path / "B")
    assert "nothing can be dated" in capsys.readouterr().err
    assert [CLASSES[code] for code in parcels.by_parcel(layer(out, "classes"))[2:5]] == [
        *CLASSES[1:]
    ]
    assert not layer(out, "planting_year").any() and pd.read_csv(out / "conversions.csv").empty
    assert palmap("report", f"run={out}", f"out={out}") == 0
    assert "nothing can be dated" in (out / "report.html").read_text()


def test_the_sieve_does_not_delay_a_growing_estate(parcels, trained, tmp_path):
    values = parcels.values.copy()
    strip = slice(CONVERTED * parcels.WIDTH, (CONVERTED + 1) * parcels.WIDTH)
    late_years = np.maximum(np.arange(len(values)) - 3 * 6, 0)  # three years of six dates
    values[:, :, :2, :4] = parcels.values[:, :, :2, strip]
    values[:, :, 2:, :4] = parcels.values[late_years][:, :, 2:, strip]
    out = predict(trained, parcels.write(tmp_path / "cube", values), tmp_path / "out")
    assert (
        np.median(layer(out, "planting_year")[:, :4], axis=1).tolist() == [2005] * 2 + [2008] * 10
    )


@pytest.mark.parametrize("setting", ["experiment=palm", "hmm.enabled=false"])
def test_the_papers_method_writes_no_histories(parcels, trained, tmp_path, setting):
    out = predict(trained, parcels.cube, tmp_path, setting)
    assert not [*out.glob("**/history.*"), *out.glob("conversions.csv")]


def test_a_table_gets_events_with_intervals(parcels, trained, tmp_path):
    cols = np.arange(len(PARCELS)) * parcels.WIDTH + 1
    longitude, latitude = parcels.grid.centres(0 * cols + 5, cols)
    points = {"sample_id": range(len(cols)), "longitude": longitude, "latitude": latitude}
    pd.DataFrame(points).to_csv(tmp_path / "points.csv", index=False)
    inputs = f"data.path={parcels.cube}", f"labels.path={tmp_path}/points.csv"
    assert palmap("extract", *inputs, f"out={tmp_path}/S") == 0
    out = predict(trained, tmp_path / "S/series.csv", tmp_path / "B")

    assert pd.read_csv(out / "histories.csv")["history"].tolist() == HISTORIES
    events = pd.read_csv(out / "events.csv")
    assert list(events) == ["sample_id", "event", "year", "earliest", "latest", "probability"]
    assert events["year"].between(events["earliest"], events["latest"]).all()
    assert events["probability"].between(0.5, 1).all()
    by_sample = events.groupby("sample_id")
    dates = by_sample.get_group(CONVERTED)[["event", "year", "earliest"]].to_numpy().tolist()
    assert dates == [["clearing", 2004, 2003], ["planting", 2005, 2005]]
    kinds = by_sample["event"].agg(" ".join)
    assert kinds[HISTORIES.index("replanting")] == "clearing replanting"
    assert kinds[HISTORIES.index("regrowth")] == "clearing regrowth"
    assert kinds.index.tolist() == [n for n, parcel in enumerate(PARCELS) if parcel.prior_class]


def test_crops_rotate_beside_forest_in_a_record_of_forty_years(tmp_path):
    rng = np.random.default_rng(0)
    looks = {"forest": FOREST, "soy": GRASS, "maize": SOIL}
    labels = np.where(np.arange(40) % 2, "soy", "maize")[None].repeat(90, axis=0).astype(object)
    labels[:30] = "forest"
    labels[25:30, 22:] = labels[30, 22:]
    labels[60:] = np.roll(labels[60:], 1, axis=1)
    sample_ids, years = (indices.ravel() for indices in np.indices(labels.shape))
    values = np.array([looks[label] for label in labels.ravel()])
    table = pd.DataFrame(
        values * rng.normal(1, 0.03, values.shape), columns=["blue", "red", "nir", "swir2"]
    )
    table = table.assign(sample_id=sample_ids, date=[f"{1985 + year}-07-01" for year in years])
    table.assign(label=np.where(years < 2, labels.ravel(), "")).to_csv(
        tmp_path / "t.csv", index=False
    )

    training = f"data.path={tmp_path}/t.csv", *QUICK, "trainer.max_epochs=30"
    assert palmap("train", *training, f"out={tmp_path}/A") == 0
    out = predict(tmp_path / "A", tmp_path / "t.csv", tmp_path / "B")
    assert (pd.read_csv(out / "predictions.csv")["predicted"] == labels.ravel()).mean() > 0.99
    events = pd.read_csv(out / "events.csv")
    assert events["sample_id"].tolist() == [*range(25, 30)] and (events["year"] == 2007).all()


def test_dated_labels_find_clearings_that_only_the_classifier_sees(tmp_path):
    sample_ids, years = (indices.ravel() for indices in np.indices((200, 6)))
    is_open = (sample_ids >= 160) | ((sample_ids >= 100) & (years > sample_ids % 5))
    # Open land has the NBR of forest here, and differs in its brightness alone.
    values = FOREST * np.where(is_open, 1.6, 1)[:, None]
    values = values * np.random.default_rng(0).normal(1, 0.03, values.shape)
    table = pd.DataFrame(values, columns=["blue", "red", "nir", "swir2"]).assign(
        sample_id=sample_ids,
        date=[f"{2001 + year}-07-01" for year in years],
        label=np.where(is_open, "other", "forest"),
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    training = f"data.path={tmp_path}/t.csv", *QUICK, "trainer.max_epochs=10"
    assert palmap("train", *training, f"out={tmp_path}/A") == 0
    assert "weight_0.03/history/log_likelihood" in pd.read_csv(tmp_path / "A/logs/metrics.csv")
    out = predict(tmp_path / "A", tmp_path / "t.csv", tmp_path / "B")
    expected = [2002 + n % 5 if 100 <= n < 160 else 0 for n in range(200)]
    assert pd.read_csv(out / "histories.csv")["clearing_year"].tolist() == expected


def test_a_model_from_single_years_is_tuned_on_what_it_maps(parcels, tmp_path):
    inputs = f"data.path={parcels.write(tmp_path / 'one', years=[2012])}"
    training = inputs, f"labels.path={parcels.points}", *QUICK, "trainer.max_epochs=10"
    assert palmap("train", *training, f"out={tmp_path}/A") == 0
    out = predict(tmp_path / "A", parcels.cube, tmp_path / "B")
    paths = tmp_path / "A/model/history.json", out / "history.json"
    assert [json.loads(path.read_text())["tuned"] for path in paths] == [False, True]
    assert histories_in(out, parcels) == HISTORIES


def test_a_sample_gives_the_area_converted_in_a_period(parcels, mapped, tmp_path):
    period = "change.start=2002", "change.end=2010", "change.plantation=plantation"
    drawing = f"maps.path={mapped}", *period, "allocation=equal", "size=100"
    assert palmap("sample", *drawing, f"out={tmp_path}/C") == 0
    points = pd.read_csv(tmp_path / "C/samples.csv")
    _, cols = parcels.grid.locate(points["longitude"].to_numpy(), points["latitude"].to_numpy())
    is_converted = cols // parcels.WIDTH == CONVERTED
    assert (is_converted == (points["map"] == "forest to plantation")).all()
    reference = points["map"].mask(is_converted & (is_converted.cumsum() <= 5), "loss")
    points.assign(reference=reference).to_csv(tmp_path / "C/samples.csv", index=False)
    assert palmap("assess", f"samples.path={tmp_path}/C/samples.csv", f"out={tmp_path}/D") == 0
    estimates = pd.DataFrame(json.loads((tmp_path / "D/assessment.json").read_text())["estimates"])
    area = estimates.set_index(["measure", "class"]).loc["area_ha", "forest to plantation"]
    assert area["estimate"] == pytest.approx(48 * (1 - 5 / is_converted.sum()))
    assert area["ci95_half_width"] > 0


def test_the_report_draws_the_years_the_hectares_and_a_pixel_of_each_history(mapped, tmp_path):
    assert palmap("report", f"run={mapped}", f"out={tmp_path}") == 0
    with open_report(tmp_path / "report.html", PHONE) as page:
        text = page.inner_text("body")
    assert "48 ha of natural forest" in text and "Year in which forest became plantation" in text
    assert "by year of planting and species" in text
    assert all(f"{history.capitalize()}: cube, row" in text for history in HISTORIES)
