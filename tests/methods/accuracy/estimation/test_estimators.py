import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score, f1_score

from palmap.methods.accuracy.estimation.comparison import agreement, compare
from palmap.methods.accuracy.estimation.estimators import ErrorMatrix, Estimate
from palmap.methods.accuracy.sampling.allocation import Allocation
from tests.methods.accuracy.tables import assessed, from_counts


@pytest.mark.parametrize(
    "example", ["olofsson2014", "olofsson2013_ex1", "olofsson2013_ex2", "stehman2014"]
)
def test_the_worked_examples(shared, tmp_path, example):
    stem = shared / "scenes/accuracy_worked_examples" / example
    inputs = f"samples.path={stem}_samples.csv", f"strata.path={stem}_strata.csv"
    found = assessed(tmp_path, *inputs, "strata.unit_ha=0.09").table
    recomputed, published = (
        pd.read_csv(stem.with_name(name), dtype={"class": str})
        .fillna({"class": ""})
        .query("example == @example", local_dict={"example": example})
        .set_index(["measure", "class"])
        for name in ("recomputed.csv", "published.csv")
    )
    columns = ["estimate", "standard_error"]
    np.testing.assert_allclose(found.loc[recomputed.index, columns], recomputed[columns], atol=2e-9)
    areas, columns = published.query("measure == 'area_ha'"), ["estimate", "ci95_half_width"]
    np.testing.assert_allclose(found.loc[areas.index, columns], areas[columns], atol=1)


def test_table_a2_of_sari_and_others_with_olofssons_estimators(tmp_path):
    names = ["stable non-forest", "stable forest", "loss", "regrowth"]
    counts = [[63, 2, 1, 0], [25, 74, 2, 0], [13, 2, 10, 0], [3, 1, 0, 0]]
    inputs = from_counts(tmp_path, names, counts, [91_224, 140_215, 33_442, 5648])
    found = assessed(tmp_path, *inputs, "strata.unit_ha=1")
    expected = {
        "area_ha": [[143_410, 14_641], [109_584, 13_536], [17_536, 8060], [0, 0]],
        "users_accuracy": [[0.955, 0.051], [0.733, 0.087], [0.400, 0.196], [0, 0]],
        "producers_accuracy": [[0.607, 0.060], [0.937, 0.051], [0.763, 0.222], [np.nan, np.nan]],
    }
    figures = found.table[["estimate", "ci95_half_width"]]
    for measure, rows in expected.items():
        slack = 1 if measure == "area_ha" else 5.1e-4
        np.testing.assert_allclose(figures.loc[measure].loc[names], rows, atol=slack)
    np.testing.assert_allclose(figures.loc["overall_accuracy"], [[0.751, 0.054]], atol=5e-4)
    assert "No producer's accuracy for regrowth: 0 references" in found.notes
    assert found.json["matrix"]["counts"] == counts


def test_a_simple_random_sample_has_the_binomial_error(tmp_path):
    samples, _ = from_counts(tmp_path, ["a", "b"], [[50, 10], [15, 25]], [1, 1])
    found = assessed(tmp_path, samples, "design=random")
    assert found.json["estimator"] == "simple random" and "no hectares" in found.notes
    for row, share in ((("overall_accuracy", ""), 0.75), (("area_proportion", "a"), 0.65)):
        error = (share * (1 - share) / 99) ** 0.5
        assert tuple(found.table.loc[row])[:2] == pytest.approx((share, error))


def test_kappa_and_f1_are_scikit_learns_and_their_errors_are_their_spread():
    rng, weights = np.random.default_rng(0), np.array([0.6, 0.3, 0.1])
    chances = rng.dirichlet(np.ones(9) + 8 * np.eye(3).ravel(), 3)
    drawn = [rng.multinomial(200, chances).reshape(3, 3, 3) for _ in range(1500)]
    matrices = [ErrorMatrix(counts, weights) for counts in drawn]
    found = np.array([(matrix.kappa(), matrix.of_class(1)["f1"]) for matrix in matrices])
    np.testing.assert_allclose(found[..., 1].mean(axis=0), found[..., 0].std(axis=0), rtol=0.05)
    stratum, mapped, true = (axis.ravel() for axis in np.indices((3, 3, 3)))
    weighted = {"sample_weight": drawn[0].ravel() * weights[stratum]}
    oracle = (
        cohen_kappa_score(true, mapped, **weighted),
        f1_score(true == 1, mapped == 1, **weighted),
    )
    assert tuple(found[0, :, 0]) == pytest.approx(oracle)


def test_the_papers_sample_sizes():
    units, shares = np.full(4, 10**7), np.array([91_224, 140_215, 33_442, 5648]) / 270_529
    sari = Allocation("proportional", units, shares, np.full(4, 0.85))
    assert sari.size_for(0.05) == 196 and sari.counts(196).tolist() == [66, 102, 24, 4]
    shares, users = np.array([0.02, 0.015, 0.32, 0.645]), np.array([0.7, 0.6, 0.9, 0.95])
    optimal, spread = Allocation("optimal", units, shares, users), np.sqrt(users * (1 - users))
    assert optimal.size_for(0.0196) == np.ceil((shares @ spread / 0.01) ** 2) == 641
    assert np.abs(optimal.counts(641) - 641 * shares * spread / (shares @ spread)).max() < 1


@pytest.mark.parametrize(
    ("rule", "minimum", "counts"),
    [
        ("proportional", None, [268, 30, 2]),
        ("equal", None, [145, 145, 10]),
        ("minimum", None, [240, 50, 10]),
        ("minimum", 80, [210, 80, 10]),
    ],
)
def test_allocations_keep_to_their_floors_and_to_the_units_there_are(rule, minimum, counts):
    units = np.array([90_000, 10_000, 10])
    allocation = Allocation(rule, units, units / units.sum(), np.full(3, 0.85), minimum)
    assert allocation.counts(300).tolist() == counts


PALM_TILES = {
    "h29v09": (
        [85_539, 71_801, 77_916, 25_790, 13_471], [10_000, 8187, 3900, 4286, 4190], 1_312_112,
        [951, 890, 864, 751], [84.84, 74.26, 92.10], [93.59, 90.85, 78.97],
    ),
    "h29v08": (
        [20_984, 31_220, 48_567, 11_408, 4948], [10_000, 8165, 2637, 5833, 3740], 1_049_546,
        [724, 578, 626, 388], [83.52, 58.83, 88.06], [79.83, 86.46, 53.59],
    ),
    "h28v09": (
        [60_488, 210_037, 169_565, 67_795, 16_256], [10_000, 8416, 3198, 5377, 4833], 1_237_895,
        [872, 702, 744, 221], [80.90, 66.23, 89.06], [80.50, 85.32, 25.34],
    ),
}  # fmt: skip


@pytest.mark.parametrize("tile", PALM_TILES)
def test_palms_comparison_gives_the_recomputed_tables(tile):
    pixels, right, total, (true, *detected), users, producers = PALM_TILES[tile]
    sizes = {f"R{n}": size for n, size in enumerate(pixels)} | {"none": total - sum(pixels)}
    parts = [
        pd.DataFrame({"stratum": f"R{n}", "reference": 1 * (np.arange(10_000) < count)})
        for n, count in enumerate(right)
    ]
    order, products = np.arange(1000), ["map", "broad", "strict"]
    shown = {name: 1 * (order < count) for name, count in zip(products, detected, strict=True)}
    parts.append(pd.DataFrame({"stratum": "mills", "reference": 1 * (order < true)} | shown))
    table = compare(pd.concat(parts, ignore_index=True), sizes, []).table()
    found = 100 * table.set_index(["measure", "class"])["estimate"]
    np.testing.assert_allclose(found["users_accuracy"][products], users, atol=0.006)
    np.testing.assert_allclose(found["producers_accuracy"][products], producers, atol=0.006)
    if tile == "h29v09":
        assert found["overall_accuracy", "map"] == pytest.approx(97.07, abs=0.005)
        assert found["kappa", "map"] == pytest.approx(87.3, abs=0.05)


def test_the_errors_of_a_comparison_are_the_spread_of_its_figures():
    draws = np.random.default_rng(0).normal([0.8, 0.7], [0.02, 0.03], (3000, 2))
    found = np.array([agreement(Estimate(u, 0.02), Estimate(p, 0.03), 0.2) for u, p in draws])
    np.testing.assert_allclose(found[..., 1].mean(axis=0), found[..., 0].std(axis=0), rtol=0.05)
