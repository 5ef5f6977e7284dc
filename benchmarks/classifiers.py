"""`experiment=accurate` and its distilled model, beside a random forest and a TempCNN (real data).

    python benchmarks/classifiers.py FOLDER [SET ...] [--models ...] [--seeds 0 1 2] [--keep DIR]

FOLDER holds the sets that docs/benchmarks.md describes. Every model trains on the same samples of
each fold: 300 of them, 1,200, or all. The whole fold is scored. With `--keep`, the predictions
stay in a folder, from which a stopped run goes on, and which several runs can fill side by side.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import pandas as pd
from classifier_peers import as_array, random_forest, tempcnn
from labelled_sets import SETS
from real_data import run
from sklearn.metrics import f1_score

SIZES = 300, 1200
PEERS = {"random_forest": random_forest, "tempcnn": tempcnn}


def predict_with_peer(name, labelled_set, size, seed):
    """Return a table with a row for each scored sample, and the peer's prediction as its column."""
    series = as_array(labelled_set)
    classes, class_names = pd.factorize(labelled_set.labels)
    tables = []
    for training_ids, test_ids in labelled_set.splits(size, seed):
        training, test = map(labelled_set.folds.index.get_indexer, (training_ids, test_ids))
        predicted = PEERS[name](series[training], classes[training], series[test], seed)
        tables.append(pd.DataFrame({name: class_names[predicted]}, test_ids))
    return pd.concat(tables)


def predict_with_palmap(experiment, labelled_set, size, seed):
    """Return the same from palmap's commands, with a second column for a distilled model."""
    table = labelled_set.table
    tables = []
    for training_ids, test_ids in labelled_set.splits(size, seed):
        with tempfile.TemporaryDirectory() as folder:
            work = Path(folder)
            table[table["sample_id"].isin(training_ids)].to_csv(work / "train.csv", index=False)
            test = table[table["sample_id"].isin(test_ids)].drop(columns="label")
            test.to_csv(work / "test.csv", index=False)
            keys = f"data.year_start={labelled_set.year_start}", "hmm.enabled=false"
            training = f"experiment={experiment}", f"seed={seed}", "cache.enabled=false"
            run("train", f"data.path={work}/train.csv", *training, *keys, f"out={work}/A")
            columns = {}
            for name, model in (
                (experiment, work / "A/model"),
                ("distilled", work / "A/distilled"),
            ):
                if model.exists():
                    inputs = f"data.path={work}/test.csv", f"checkpoint={model}"
                    run("predict", *inputs, *keys, f"out={work}/{name}")
                    predictions = pd.read_csv(
                        work / name / "predictions.csv", index_col="sample_id"
                    )
                    columns[name] = predictions["predicted"]
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def scores_of(labels, predicted):
    scores = {
        "macro F1": f1_score(labels, predicted, average="macro"),
        "overall accuracy": (labels == predicted).mean(),
    }
    if (labels == "plantation").any():
        scores["plantation F1"] = f1_score(labels == "plantation", predicted == "plantation")
    return scores


def score_set(name, options, folder):
    """Yield a row for each size, seed, model and figure."""
    labelled_set = SETS[name](options.folder)
    sizes = [*filter(labelled_set.can_spare, SIZES), None]
    for size, seed, model in itertools.product(sizes, options.seeds, options.models):
        path = folder / f"{name}-{size or 'all'}-{seed}-{model}.csv"
        if not path.exists():
            predict = predict_with_peer if model in PEERS else predict_with_palmap
            predict(model, labelled_set, size, seed).to_csv(path)
        predictions = pd.read_csv(path, index_col="sample_id")
        labels = labelled_set.labels[predictions.index]
        for column, predicted in predictions.items():
            for figure, score in scores_of(labels, predicted).items():
                yield figure, name, size or "all", column, score


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    parser.add_argument("--models", nargs="+", default=["accurate", *PEERS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        rows = [row for name in options.sets for row in score_set(name, options, folder)]
    scores = pd.DataFrame(rows, columns=["figure", "set", "samples", "model", "score"])
    for figure, rows in scores.groupby("figure"):
        means = rows.pivot_table("score", ["set", "samples"], "model", sort=False)
        print(f"\n{figure}, mean of the seeds (real data)\n{means.round(4).to_string()}")


if __name__ == "__main__":
    main()
