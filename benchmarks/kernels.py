"""Times each CPU kernel beside a fair peer, in one run, on generated data.

Both sides get the same input, their results are compared, and each is timed at its best of several
alternating rounds, after compilation. Exits with 1 if a ratio misses its target.
"""

import sys
import time
from typing import Any, NamedTuple

import numpy as np
import simulated_clearings
import simulated_stands
import torch
from hmmlearn.hmm import CategoricalHMM
from rich.console import Console
from rich.table import Table
from scipy import ndimage

from palmap.kernels.forward_backward import forward_backward
from palmap.kernels.inputs import Preprocessing, preprocess
from palmap.kernels.viterbi import viterbi
from palmap.methods.age import growth_curves
from palmap.methods.age.forward_filter import likeliest_starts
from palmap.methods.age.likelihood import LikelihoodParameters, tabulate_likelihood
from palmap.methods.age.settings import GrowthSettings
from palmap.methods.forest_change.network import refine_probabilities
from palmap.methods.forest_change.settings import CpnSettings
from palmap.methods.landcover.sieve.patches import Patches
from palmap.models.hmm import prior_hmm

ROUNDS = 7
YEARS = 14
PIXELS = 500_000
PEER_PIXELS = 10_000  # hmmlearn's time is linear in pixels, so it gets fewer of them
CELL_EDGE = 256  # pixels, as in the cells of `forest`
rng = np.random.default_rng(0)


class Timing(NamedTuple):
    """One side's best time, and what it computed."""

    seconds: float
    output: Any


def race(run_palmap, run_peer):
    """Return the `Timing` of each of two functions, whose first calls only compile."""
    outputs = [run_palmap(), run_peer()]
    best_seconds = [np.inf, np.inf]
    for _ in range(ROUNDS):
        for side, run in enumerate((run_palmap, run_peer)):
            started = time.perf_counter()
            run()
            best_seconds[side] = min(best_seconds[side], time.perf_counter() - started)
    return Timing(best_seconds[0], outputs[0]), Timing(best_seconds[1], outputs[1])


def simulate_votes():
    """Return an HMM, its hmmlearn twin, and (year, pixel) votes with changes and errors."""
    hmm = prior_hmm(3, stay=0.93, accuracy=0.85, unknown=True)
    noise = torch.tensor(rng.uniform(0.8, 1.2, (3, 3)))  # so that no two paths tie by symmetry
    hmm = hmm._replace(transition=torch.nn.functional.normalize(hmm.transition * noise, p=1))
    twin = CategoricalHMM(3, n_features=4)
    twin.startprob_, twin.transmat_, twin.emissionprob_ = (matrix.numpy() for matrix in hmm)
    states = rng.integers(3, size=PIXELS) + (rng.random((YEARS, PIXELS)) < 0.07).cumsum(axis=0)
    votes = np.where(rng.random(states.shape) < 0.2, rng.integers(4, size=states.shape), states % 3)
    return hmm, twin, votes.astype(np.uint8)


def to_hmmlearn(symbols):
    """Return the first of some (year, pixel) symbols as hmmlearn's column, and their lengths."""
    column = symbols[:, :PEER_PIXELS].T.reshape(-1, 1).astype(int)
    return column, [len(symbols)] * PEER_PIXELS


def interpolate_in_numpy(values, days):
    """Fill all (time, series) gaps at once, by running maxima of the valid dates' indices."""
    valid = ~np.isnan(values)
    last = len(days) - 1
    index = np.arange(len(days), dtype=np.int8)[:, None]
    previous = np.maximum.accumulate(np.where(valid, index, -1), axis=0)
    following = np.minimum.accumulate(np.where(valid, index, last + 1)[::-1], axis=0)[::-1]
    before = np.where(previous < 0, following, previous).clip(0, last)
    after = np.where(following > last, previous, following).clip(0, last)
    value_before = np.take_along_axis(values, before, axis=0)
    value_after = np.take_along_axis(values, after, axis=0)
    day_before = days[before]
    fraction = (days[:, None] - day_before) / np.maximum(days[after] - day_before, 1)
    return value_before + (value_after - value_before) * fraction


def simulate_forest_cell():
    """Return twelve years of forest probabilities. hmmlearn takes no gaps, so there are none."""
    return torch.from_numpy(simulated_clearings.landscape(CELL_EDGE, 0)[1]).nan_to_num()


def refine_without_neighbours(cell):
    return refine_probabilities(cell, simulated_clearings.YEARS, CpnSettings(pooling=0, potts=0))


# Each of the functions below returns the pixels a second of palmap, and of its peer.


def time_stand_age():
    """The default method on 15 years, beside the published rule in a loop of numpy.polyfit."""
    ndvi = np.ascontiguousarray(simulated_stands.landscape(200, 0)[0].reshape(15, -1).T)
    peer_ndvi = ndvi[::100]
    tables = tabulate_likelihood(GrowthSettings().ranges(""), LikelihoodParameters())
    palmap, peer = race(
        lambda: growth_curves.fit_curves(ndvi, likeliest_starts(ndvi, tables).start, robust=True),
        lambda: [simulated_stands.published_rule_by_polyfit(series) for series in peer_ndvi],
    )
    limits = np.array([0.4, 0.18, 0.34, 0.21, 0.38, 0.03])
    starts = growth_curves.published_starts(peer_ndvi, limits)
    np.testing.assert_array_equal(starts, np.array(peer.output)[:, 0])
    return len(ndvi) / palmap.seconds, len(peer_ndvi) / peer.seconds


def time_forest_network():
    """The network over years alone, which is an HMM."""
    cell = simulate_forest_cell()
    twin = CategoricalHMM(2, implementation="scaling")
    twin.startprob_ = np.full(2, 0.5)
    twin.transmat_ = np.array([[0.94, 0.06], [0.06, 0.94]])
    twin.emissionprob_ = np.array([[0.88, 0.12], [0.12, 0.88]])
    column, lengths = to_hmmlearn(cell.flatten(1).numpy())
    palmap, peer = race(
        lambda: refine_without_neighbours(cell), lambda: twin.predict_proba(column, lengths)
    )
    probabilities = palmap.output.flatten(1)[:, :PEER_PIXELS].T.ravel()
    np.testing.assert_allclose(probabilities, peer.output[:, 1], atol=1e-5)
    return CELL_EDGE**2 / palmap.seconds, PEER_PIXELS / peer.seconds


def time_forest_neighbours():
    """The network with neighbouring pixels, beside itself without them."""
    cell = simulate_forest_cell()
    with_neighbours, without = race(
        lambda: refine_probabilities(cell, simulated_clearings.YEARS, CpnSettings()),
        lambda: refine_without_neighbours(cell),
    )
    return CELL_EDGE**2 / with_neighbours.seconds, CELL_EDGE**2 / without.seconds


def time_viterbi():
    """Both sides start from the votes, and must find paths of the same probability."""
    hmm, twin, votes = simulate_votes()
    symbols = torch.from_numpy(votes)
    column, lengths = to_hmmlearn(votes)
    palmap, peer = race(
        lambda: viterbi(hmm.log_evidence(symbols), hmm.chain), lambda: twin.decode(column, lengths)
    )
    path = palmap.output[:, :PEER_PIXELS].numpy()
    initial, transition, emission = (matrix.log().numpy() for matrix in hmm)
    score = initial[path[0]].sum() + transition[path[:-1], path[1:]].sum()
    score += emission[path, votes[:, :PEER_PIXELS]].sum()
    peer_score, _ = peer.output
    np.testing.assert_allclose(score, peer_score, rtol=1e-7)
    return PIXELS / palmap.seconds, PEER_PIXELS / peer.seconds


def time_forward_backward():
    """Both sides start from the votes."""
    hmm, twin, votes = simulate_votes()
    symbols = torch.from_numpy(votes)
    column, lengths = to_hmmlearn(votes)
    palmap, peer = race(
        lambda: forward_backward(hmm.log_evidence(symbols), hmm.chain).marginals,
        lambda: twin.predict_proba(column, lengths),
    )
    marginals = palmap.output[..., :PEER_PIXELS].numpy()
    np.testing.assert_allclose(marginals.transpose(2, 0, 1).reshape(-1, 3), peer.output, atol=1e-5)
    return PIXELS / palmap.seconds, PEER_PIXELS / peer.seconds


def time_gap_filling():
    """A year of 7 bands and 46 dates, half cloudy. palmap also scales and whitens, by ones."""
    pixels = 8192
    days = np.arange(46, dtype=np.float32) * 8
    values = rng.random((46, 7, pixels), dtype=np.float32)
    values = np.where(rng.random((46, 1, pixels)) < 0.5, np.nan, values).reshape(46, -1)
    stored = torch.from_numpy(values).view(46, 7, -1)
    preprocessing = Preprocessing(
        days=torch.from_numpy(days),
        slots=torch.from_numpy(days),
        coding=torch.tensor([1, 0, torch.nan]).expand(46, 7, 3),
        whitening=torch.eye(7),
        offset=torch.zeros(7),
    )
    palmap, peer = race(
        lambda: preprocess(stored, preprocessing)[0], lambda: interpolate_in_numpy(values, days)
    )
    np.testing.assert_allclose(palmap.output.permute(1, 2, 0).flatten(1), peer.output, atol=1e-5)
    return pixels / palmap.seconds, pixels / peer.seconds


def time_sieve():
    """A MODIS tile with large patches and speckle, at the paper's 30 pixels."""
    mask = ndimage.gaussian_filter(rng.standard_normal((2400, 2400)), 6) > 0.03
    mask ^= rng.random(mask.shape) < 0.03

    def sieve_in_scipy():
        labels, _ = ndimage.label(mask, np.ones((3, 3)))
        is_small = np.bincount(labels.ravel()) < 30
        is_small[0] = False
        return is_small[labels]

    tensor = torch.from_numpy(mask)
    palmap, peer = race(lambda: Patches.from_mask(tensor).smaller_than(30), sieve_in_scipy)
    np.testing.assert_array_equal(palmap.output, peer.output)
    return mask.size / palmap.seconds, mask.size / peer.seconds


# The kernel, its peer, the function that times both, and the least ratio of their speeds.
CASES = [
    ("Stand age", "numpy.polyfit", time_stand_age, 100),
    ("Forest network", "hmmlearn", time_forest_network, 50),
    ("With neighbours", "Without", time_forest_neighbours, 1 / 6),
    ("Viterbi", "hmmlearn", time_viterbi, 100),
    ("Forward-backward", "hmmlearn", time_forward_backward, None),
    ("Gap filling", "vectorised NumPy", time_gap_filling, 15),
    ("Sieve", "SciPy", time_sieve, 1),
]


def main():
    """Print the table, and return whether any target was missed."""
    title = f"CPU, {torch.get_num_threads()} threads, generated data, thousands of pixels a second"
    table = Table("Kernel", "palmap", "Peer", "", "Ratio", "Target", title=title)
    any_missed = False
    for name, peer_name, time_case, target in CASES:
        speed, peer_speed = time_case()
        ratio = speed / peer_speed
        verdict = ""
        if target is not None:
            missed = ratio < target
            any_missed |= missed
            verdict = f"{target:.3g} {'MISSED' if missed else 'met'}"
        table.add_row(
            name,
            f"{speed / 1e3:,.0f}",
            peer_name,
            f"{peer_speed / 1e3:,.0f}",
            f"{ratio:.3g}",
            verdict,
        )
    Console().print(table)
    return any_missed


if __name__ == "__main__":
    sys.exit(main())
