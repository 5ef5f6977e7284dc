import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score, f1_score

from palmap.methods.accuracy.estimation.estimators import ErrorMatrix
from tests.methods.accuracy.runs import run_assess, write_error_matrix


def read_expected(path, example):
    table = pd.read_csv(path, dtype={"class": str}).fillna({"class": ""})
    return table[table["example"] == example].set_index(["measure", "class"])


@pytest.mark.parametrize(
    "example", ["olofsson2014", "olofsson2013_ex1", "olofsson2013_ex2", "stehman2014"]
)
def test_the_worked_examples(shared, tmp_path, example):
    stem = shared / "scenes/accuracy_worked_examples" / example
    inputs = f"samples.path={stem}_samples.csv", f"strata.path={stem}_strata.csv"
    table = run_assess(tmp_path, *inputs, "strata.unit_ha=0.09").table

    recomputed = read_expected(stem.with_name("recomputed.csv"), example)
    columns = ["estimate", "standard_error"]
    np.testing.assert_allclose(table.loc[recomputed.index, columns], recomputed[columns], atol=2e-9)

    areas = read_expected(stem.with_name("published.csv"), example).query("measure == 'area_ha'")
    columns = ["estimate", "ci95_half_width"]
    np.testing.assert_allclose(table.loc[areas.index, columns], areas[columns], atol=1)


def test_table_a2_of_sari_and_others_with_olofssons_estimators(tmp_path):
    classes = ["stable non-forest", "stable forest", "loss", "regrowth"]
    counts = [[63, 2, 1, 0], [25, 74, 2, 0], [13, 2, 10, 0], [3, 1, 0, 0]]
    inputs = write_error_matrix(tmp_path, classes, counts, [91_224, 140_215, 33_442, 5648])
    output = run_assess(tmp_path, *inputs, "strata.unit_ha=1")
    expected = {
        "area_ha": [[143_410, 14_641], [109_584, 13_536], [17_536, 8060], [0, 0]],
        "users_accuracy": [[0.955, 0.051], [0.733, 0.087], [0.400, 0.196], [0, 0]],
        "producers_accuracy": [[0.607, 0.060], [0.937, 0.051], [0.763, 0.222], [np.nan, np.nan]],
    }
    intervals = output.table[["estimate", "ci95_half_width"]]
    for measure, rows in expected.items():
        tolerance = 1 if measure == "area_ha" else 5.1e-4
        np.testing.assert_allclose(intervals.loc[measure].loc[classes], rows, atol=tolerance)
    np.testing.assert_allclose(intervals.loc["overall_accuracy"], [[0.751, 0.054]], atol=5e-4)
    assert "No producer's accuracy for regrowth: 0 references" in output.notes
    assert output.json["matrix"]["counts"] == counts


def test_a_simple_random_sample_has_the_binomial_error(tmp_path):
    samples, _ = write_error_matrix(tmp_path, ["a", "b"], [[50, 10], [15, 25]], [1, 1])
    output = run_assess(tmp_path, samples, "design=random")
    assert output.json["estimator"] == "simple random" and "no hectares" in output.notes
    for row, share in ((("overall_accuracy", ""), 0.75), (("area_proportion", "a"), 0.65)):
        standard_error = (share * (1 - share) / 99) ** 0.5
        assert tuple(output.table.loc[row])[:2] == pytest.approx((share, standard_error))


def test_kappa_and_f1_are_scikit_learns_and_their_errors_are_their_spread():
    rng = np.random.default_rng(0)
    weights = np.array([0.6, 0.3, 0.1])
    cell_probabilities = rng.dirichlet(np.ones(9) + 8 * np.eye(3).ravel(), 3)
    draws = [rng.multinomial(200, cell_probabilities).reshape(3, 3, 3) for _ in range(1500)]
    matrices = [ErrorMatrix(counts, weights) for counts in draws]
    estimates = np.array([(matrix.kappa(), matrix.class_estimates(1)["f1"]) for matrix in matrices])
    values, standard_errors = np.moveaxis(estimates, -1, 0)
    np.testing.assert_allclose(standard_errors.mean(axis=0), values.std(axis=0), rtol=0.05)

    stratum, mapped, reference = (axis.ravel() for axis in np.indices((3, 3, 3)))
    cell_weights = draws[0].ravel() * weights[stratum]
    kappa = cohen_kappa_score(reference, mapped, sample_weight=cell_weights)
    f1 = f1_score(reference == 1, mapped == 1, sample_weight=cell_weights)
    assert tuple(values[0]) == pytest.approx((kappa, f1))
