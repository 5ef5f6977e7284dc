"""How well changes are dated: by histories, by `experiment=palm`, by a rule on NBR and by CCDC.

    python benchmarks/dating.py FOLDER [demo] [quebec] [uganda] [para] [--seeds 11 12 13]

FOLDER holds the real data sets that docs/benchmarks.md describes. CCDC needs `pip install pyxccd`.
"""

import dating_peers as peers
import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from real_data import run, run_cases

from palmap.core.grid import Grid
from palmap.core.maps import Maps
from palmap.data.maps.tile_maps import read_maps
from palmap.data.settings import DataSettings
from palmap.data.sources import open_data
from palmap.methods.landcover.species import conversion_year
from palmap.simulation.demos.scores import score_maps
from palmap.simulation.landscape import SPECIES, YEARS
from palmap.simulation.study import TILE, simulate

EXPERIMENTS = "history", "palm"
PLANTATION, FOREST, OTHER = range(3)  # in the demo's truth, and in its maps
ACACIA_ROTATION = 7
DEMO_SCORES = {
    "conversions_within_a_year": "dated",
    "conversions_real": "real",
    "plantation_f1": "plantation_f1",
    "first_year_plantation": "first_year",
}
LANDSAT_BANDS = ["blue", "green", "red", "nir", "swir1", "swir2"]


def first_band(path):
    with rasterio.open(path) as raster:
        return raster.read(1).astype(int)


def demo(_data, work, seed):
    """Train and map as `palmap demo` does. The peers give new dates to the stands of PALM."""
    study, _ = simulate(work / "simulated", 160, seed)
    imagery = f"data.path={study.imagery}", f"seed={seed}"
    labels = f"labels.path={study.label_maps}", f"labels.plantation_map={study.plantation_map}"
    run("train", *imagery, *labels, "legend=rspo", "cache.enabled=false", f"out={work}/A")
    maps = {}
    for experiment in EXPERIMENTS:
        choice = f"checkpoint={work}/A", f"experiment={experiment}"
        run("predict", *imagery, *choice, f"out={work / experiment}")
        maps[experiment] = read_maps(work / experiment / TILE / "classes.tif")

    (cube,) = open_data(DataSettings(str(study.imagery)))
    bands = cube.read(cube.grid.window, np.arange(len(cube.dates)), LANDSAT_BANDS[1:])
    bands = bands.reshape(*bands.shape[:2], -1)[:, [0, 1, 3, 2, 4]]
    is_stand = maps["palm"].classes[-1].ravel() == PLANTATION
    troughs = peers.trough(*peers.yearly_nbr(cube.dates, bands[:, -2], bands[:, -1]))
    maps["NBR rule"] = redate_stands(maps["palm"], troughs[is_stand])
    maps["CCDC"] = redate_stands(maps["palm"], peers.ccdc(cube.dates, bands[..., is_stand]))

    scores = {name: score_maps(found, study.classes, "plantation") for name, found in maps.items()}
    table = pd.DataFrame(scores).T[list(DEMO_SCORES)].rename(columns=DEMO_SCORES)
    table.loc["history", "interval_holds"] = interval_coverage(study, work, seed)
    ages = {"NBR rule": np.where(troughs > 0, troughs + 1, 0).reshape(cube.grid.shape)}
    for name, settings in (("history", []), ("palm", ["growth.history=false"])):
        run("age", *imagery, *settings, f"out={work}/age_{name}")
        ages[name] = first_band(work / f"age_{name}/planting_year.tif")
    return table.join(pd.DataFrame({name: score_ages(ages[name], study) for name in ages}).T)


def redate_stands(maps, change_years):
    """Plant each stand of the last year in the year after its change, or before the record."""
    classes = maps.classes.copy()
    stands = classes[:, classes[-1] == PLANTATION]
    is_planted = np.array(YEARS)[:, None] >= np.minimum(change_years + 1, YEARS[-1])
    earlier_classes = np.where(stands == PLANTATION, OTHER, stands)
    classes[:, classes[-1] == PLANTATION] = np.where(is_planted, PLANTATION, earlier_classes)
    return Maps(maps.grid, maps.years, classes, maps.codes, maps.names)


def interval_coverage(study, work, seed):
    """Return how often events.csv holds the true year, among the true conversions that it finds."""
    true_year = conversion_year(study.classes.classes, YEARS, PLANTATION).ravel()
    rng = np.random.default_rng(seed)
    converted = rng.permutation(np.flatnonzero(true_year))[:800]
    pixels = np.union1d(converted, rng.choice(len(true_year), 400))
    longitude, latitude = study.classes.grid.centres(*np.divmod(pixels, study.classes.grid.width))
    points = pd.DataFrame({"sample_id": pixels, "longitude": longitude, "latitude": latitude})
    points.to_csv(work / "points.csv", index=False)
    run("extract", f"data.path={study.imagery}", f"labels.path={work}/points.csv", f"out={work}/S")
    run("predict", f"data.path={work}/S/series.csv", f"checkpoint={work}/A", f"out={work}/E")
    events = pd.read_csv(work / "E/events.csv").query("event == 'planting'")
    events = events.assign(true=true_year[events["sample_id"]]).query("true > 0")
    return events["true"].between(events["earliest"], events["latest"]).mean()


def score_ages(planting_year, study):
    """Score the stands planted by 2011. `age` dates the last stand, and acacia is replanted."""
    classes = study.classes.classes
    first_planting = conversion_year(classes, YEARS, PLANTATION).astype(int)
    replanting = first_planting + ACACIA_ROTATION
    is_replanted = (study.species.classes[-1] == SPECIES.index("acacia")) & (replanting <= 2012)
    last_planting = np.where(is_replanted, replanting, first_planting)
    is_scored = (first_planting > 0) & (first_planting <= 2011)
    return {
        "age_first_stand": (np.abs(planting_year - first_planting) <= 1)[is_scored].mean(),
        "age_last_stand": (np.abs(planting_year - last_planting) <= 1)[is_scored].mean(),
        "age_false": (planting_year > 0)[(classes == FOREST).all(axis=0)].mean(),
    }


def read_set(folder):
    """Return a data set's samples by id, and its series with a column year."""
    series = pd.read_csv(folder / "series.csv.gz")
    series["year"] = series["date"].str[:4].astype(int)
    return pd.read_csv(folder / "samples.csv", index_col="sample_id"), series


def change_years(training, test, work, seed, *settings):
    """Train on one table, and return by experiment the year in which each test sample lost forest.

    It is the first such year in predictions.csv, or 0. Samples that end in another class than
    forest, but never show it, get -1.
    """
    work.mkdir()
    training.drop(columns="year").to_csv(work / "training.csv", index=False)
    test.drop(columns=["year", "label"], errors="ignore").to_csv(work / "test.csv", index=False)
    options = f"seed={seed}", *settings
    run("train", f"data.path={work}/training.csv", *options, "cache.enabled=false", f"out={work}/A")
    years = {}
    for experiment in EXPERIMENTS:
        inputs = f"data.path={work}/test.csv", f"checkpoint={work}/A", f"experiment={experiment}"
        run("predict", *inputs, *options, f"out={work / experiment}")
        rows = pd.read_csv(work / experiment / "predictions.csv")
        is_forest = rows["predicted"] == "forest"
        is_loss = is_forest.groupby(rows["sample_id"]).shift(fill_value=False) & ~is_forest
        never_forest = -(~is_forest.groupby(rows["sample_id"]).any()).astype(int)
        years[experiment] = (
            rows[is_loss].groupby("sample_id")["year"].min().combine_first(never_forest)
        )
    return pd.DataFrame(years)


def peer_years(series, bands, consecutive=6):
    """Return the year of each sample's change by the rule, and by CCDC. `bands` are as for that."""
    table = series.pivot(index="date", columns="sample_id", values=bands)
    dates = table.index.to_numpy("datetime64[D]")
    values = np.stack([table[band].to_numpy(float) for band in bands], axis=1)
    years = {
        "NBR rule": peers.largest_fall(*peers.yearly_nbr(dates, values[:, -2], values[:, -1])),
        "CCDC": peers.ccdc(dates, values, consecutive),
    }
    return pd.DataFrame(years, index=table[bands[0]].columns)


def score_clearings(years, true_year, is_stable):
    """Return, for each column of years, the clearings dated within a year and the false ones."""
    errors = years.sub(true_year, axis=0).abs()[true_year.notna()]
    return pd.DataFrame({"dated": (errors <= 1).mean(), "false": (years[is_stable] > 0).mean()})


def quebec(data, work, seed):
    """Train on the part "train", with stable labels and with dated ones, and score on "test"."""
    samples, series = read_set(data / "quebec_landsat_clearings")
    facts = samples.loc[series["sample_id"]].set_axis(series.index)
    stable_labels = facts["kind"].map({"stable_forest": "forest", "non_forest": "other"})
    cut_labels = np.where(series["year"] < facts["clearing_year"], "forest", "other")
    dated_labels = stable_labels.mask(facts["kind"] == "clear_cut", cut_labels)
    is_test = facts["part"] == "test"

    years = [peer_years(series[is_test], ["green", "red", "swir1", "nir", "swir2"])]
    for name, labels in (("stable", stable_labels), ("dated", dated_labels)):
        training = series.assign(label=labels)[~is_test].dropna(subset="label")
        found = change_years(training, series[is_test], work / name, seed)
        years.append(found.add_suffix(f", {name} labels"))
    years.append(forest_years(samples, series, work / "forest"))
    test = samples[samples["part"] == "test"]
    true_year = test["clearing_year"].where(test["kind"] == "clear_cut")
    years = pd.concat(years, axis=1).loc[test.index]
    return score_clearings(years, true_year, test["kind"] == "stable_forest")


def forest_years(samples, series, work):
    """Lay the samples out as an image, each apart from the others, and run `forest` on it."""
    edge = 2 * int(np.ceil(np.sqrt(len(samples))))
    rows, cols = (2 * position for position in np.divmod(np.arange(len(samples)), edge // 2))
    grid = Grid(
        rasterio.CRS.from_epsg(32619), Affine(30, 0, 500_000, 0, -30, 5_500_000), edge, edge
    )
    positions = samples.index.get_indexer(series["sample_id"])
    steps = series["year"].to_numpy() - samples["first_year"].to_numpy()[positions]
    images = np.full((steps.max() + 1, len(LANDSAT_BANDS), edge, edge), np.nan, "float32")
    images[steps, :, rows[positions], cols[positions]] = series[LANDSAT_BANDS]
    (work / "images").mkdir(parents=True)
    for step, image in enumerate(images):
        with rasterio.open(
            work / f"images/{2001 + step}-07-15.tif", "w", "GTiff", edge, edge, len(image),
            grid.crs, grid.transform, "float32", np.nan,
        ) as raster:  # fmt: skip
            raster.write(image)
            raster.descriptions = LANDSAT_BANDS

    longitude, latitude = grid.centres(rows, cols)
    labels = samples["kind"].map({"stable_forest": "forest", "non_forest": "other"})
    sites = pd.DataFrame({"longitude": longitude, "latitude": latitude, "label": labels})
    sites[samples["part"] == "train"].dropna().to_csv(work / "sites.csv", index=False)
    years = {}
    for uses_histories in "true", "false":
        inputs = f"data.path={work}/images", f"labels.path={work}/sites.csv"
        run("forest", *inputs, f"cpn.history={uses_histories}", f"out={work / uses_histories}")
        step = first_band(work / uses_histories / "first_loss.tif")[rows, cols]
        is_lost = (step > 0) & (step < len(images))
        years[f"forest, cpn.history={uses_histories}"] = (samples["first_year"] + step) * is_lost
    return pd.DataFrame(years)


def uganda(data, work, seed):
    """Cross-validate in five folds, with labels for the first and the last year."""
    samples, series = read_set(data / "uganda_forest_to_oil_palm")
    is_converted = samples["kind"] == "forest_to_oil_palm"
    last_labels = np.where(is_converted[series["sample_id"]], "plantation", "forest")
    is_end = [series["year"] == 2019, series["year"] == 2024]
    series["label"] = np.select(is_end, ["forest", last_labels], "")
    folds = pd.Series(np.arange(len(samples)) % 5, samples.index)[series["sample_id"]].to_numpy()
    years = pd.concat(
        change_years(series[folds != fold], series[folds == fold], work / str(fold), seed)
        for fold in range(5)
    )
    # There are four dates a year, so three confirm a break.
    years = years.join(peer_years(series, ["green", "red", "swir1", "nir", "swir2"], consecutive=3))
    return pd.DataFrame(
        {
            "converted_or_not": (years != 0).eq(is_converted, axis=0).mean(),
            "and_seen_as_forest_first": (years > 0).eq(is_converted, axis=0).mean(),
        }
    )


def para(data, work, seed):
    """Cross-validate in two folds of places, with labels for 2001 and 2015."""
    samples, series = read_set(data / "para_modis_clearing_dates")
    samples = samples.drop_duplicates("location_id")
    series = series[series["sample_id"].isin(samples.index)].drop(columns="DAY_OF_YEAR")
    last_labels = np.where(series["label"] == "primary_forest", "forest", "other")
    is_end = [series["year"] == 2001, series["year"] == 2015]
    series["label"] = np.select(is_end, ["forest", last_labels], "")
    folds = samples["location_id"][series["sample_id"]].to_numpy() % 2
    years = pd.concat(
        change_years(
            series[folds != fold],
            series[folds == fold],
            work / str(fold),
            seed,
            "data.scale=0.0001",
        )
        for fold in range(2)
    )
    bands = ["BLUE", "RED", "NIR", "MIR"]
    series[bands] = (
        series[bands].where(
            series["RELIABILITY"].between(0, 1) & (series[bands] > 0).all(axis=1), axis=0
        )
        / 1e4
    )
    years = years.join(peer_years(series, bands)).loc[samples.index]
    true_year = samples["label"].str.extract(r"(\d{4})")[0].astype(float)
    return score_clearings(years, true_year, true_year.isna())


if __name__ == "__main__":
    for name, tables in run_cases(__doc__, (demo, quebec, uganda, para), [11, 12, 13]):
        by_seed = pd.concat(tables, names=["seed", "method"])
        means = by_seed.groupby("method", sort=False).mean()
        print(f"\n{name} ({'simulated' if name == 'demo' else 'real'} data)")
        print(
            by_seed.round(4).to_string(),
            "The mean:",
            means.round(4).to_string(),
            sep="\n",
            flush=True,
        )
