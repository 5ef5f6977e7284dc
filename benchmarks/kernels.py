"""Times each CPU kernel beside a fair peer, in one run, on generated data.

Both sides get the same input, their results are compared, and each is timed at its best of several
alternating rounds, after compilation. Exits with 1 if a ratio misses its target.
"""

import sys
import time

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
from palmap.methods.age.likelihood import Rates, tables_of
from palmap.methods.age.settings import GrowthSettings
from palmap.methods.forest_change.network import refine
from palmap.methods.forest_change.settings import CpnSettings
from palmap.methods.landcover.sieve.patches import Patches
from palmap.models.hmm import prior_hmm

ROUNDS = 7
YEARS, PIXELS, PEER_PIXELS = 14, 500_000, 10_000
rng = np.random.default_rng(0)


def race(ours, peer):
    """Return the best seconds of each side, then their results."""
    results, best = [ours(), peer()], [np.inf, np.inf]
    for _ in range(ROUNDS):
        for side, function in enumerate((ours, peer)):
            started = time.perf_counter()
            function()
            best[side] = min(best[side], time.perf_counter() - started)
    return *best, *results


def vote_sequences():
    """Return an HMM, its hmmlearn twin, and (year, pixel) votes with changes and errors."""
    hmm = prior_hmm(3, stay=0.93, accuracy=0.85, unknown=True)
    noise = torch.tensor(rng.uniform(0.8, 1.2, (3, 3)))  # so that no two paths tie by symmetry
    hmm = hmm._replace(transition=torch.nn.functional.normalize(hmm.transition * noise, p=1))
    peer = CategoricalHMM(3, n_features=4)
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (part.numpy() for part in hmm)
    states = rng.integers(3, size=PIXELS) + (rng.random((YEARS, PIXELS)) < 0.07).cumsum(axis=0)
    votes = np.where(rng.random(states.shape) < 0.2, rng.integers(4, size=states.shape), states % 3)
    return hmm, peer, votes.astype(np.uint8)


def temporal(ours, peer_method, agree):
    """Both sides start from the votes. hmmlearn is linear in pixels, and gets fewer of them."""
    hmm, peer, votes = vote_sequences()
    symbols, flat = torch.from_numpy(votes), votes[:, :PEER_PIXELS].T.reshape(-1, 1).astype(int)
    mine, theirs, result, expected = race(
        lambda: ours(hmm, symbols),
        lambda: getattr(peer, peer_method)(flat, [YEARS] * PEER_PIXELS),
    )
    agree(hmm, votes[:, :PEER_PIXELS], result[..., :PEER_PIXELS].numpy(), expected)
    return PIXELS / mine, PEER_PIXELS / theirs


def decoding():
    def agree(hmm, votes, path, expected):
        initial, transition, emission = (part.log().numpy() for part in hmm)
        score = initial[path[0]].sum() + transition[path[:-1], path[1:]].sum()
        np.testing.assert_allclose(score + emission[path, votes].sum(), expected[0], rtol=1e-7)

    return temporal(lambda hmm, votes: viterbi(hmm.log_evidence(votes), hmm.chain), "decode", agree)


def posteriors():
    def ours(hmm, votes):
        return forward_backward(hmm.log_evidence(votes), hmm.chain).marginals

    def agree(hmm, votes, marginals, expected):
        np.testing.assert_allclose(marginals.transpose(2, 0, 1).reshape(-1, 3), expected, atol=1e-5)

    return temporal(ours, "predict_proba", agree)


def numpy_fill(values, days):
    """Interpolate all series at once, by running maxima of the valid dates' indices."""
    valid, last = ~np.isnan(values), len(days) - 1
    index = np.arange(len(days), dtype=np.int8)[:, None]
    before = np.maximum.accumulate(np.where(valid, index, -1), axis=0)
    after = np.minimum.accumulate(np.where(valid, index, last + 1)[::-1], axis=0)[::-1]
    before, after = np.where(before < 0, after, before), np.where(after > last, before, after)
    before, after = before.clip(0, last), after.clip(0, last)
    low, high = (np.take_along_axis(values, side, axis=0) for side in (before, after))
    since = days[before]
    return low + (high - low) * ((days[:, None] - since) / np.maximum(days[after] - since, 1))


def gap_filling():
    """A year of 7 bands and 46 dates, half cloudy. palmap also scales and whitens, by ones."""
    pixels, days = 8192, np.arange(46, dtype=np.float32) * 8
    values = rng.random((46, 7, pixels), dtype=np.float32)
    values = np.where(rng.random((46, 1, pixels)) < 0.5, np.nan, values).reshape(46, -1)
    series, axis = torch.from_numpy(values).view(46, 7, -1), torch.from_numpy(days)
    coding = torch.tensor([1, 0, torch.nan]).expand(46, 7, 3)
    how = Preprocessing(axis, axis, coding, torch.eye(7), torch.zeros(7))
    mine, theirs, result, expected = race(
        lambda: preprocess(series, how)[0], lambda: numpy_fill(values, days)
    )
    np.testing.assert_allclose(result.permute(1, 2, 0).flatten(1), expected, atol=1e-5)
    return pixels / mine, pixels / theirs


def sieving():
    """A MODIS tile with large patches and speckle, at the paper's 30 pixels."""
    mask = ndimage.gaussian_filter(rng.standard_normal((2400, 2400)), 6) > 0.03
    mask ^= rng.random(mask.shape) < 0.03

    def scipy_sieve():
        labels, _ = ndimage.label(mask, np.ones((3, 3)))
        small = np.bincount(labels.ravel()) < 30
        small[0] = False
        return small[labels]

    tensor = torch.from_numpy(mask)
    mine, theirs, result, expected = race(lambda: Patches.of(tensor).under(30), scipy_sieve)
    np.testing.assert_array_equal(result, expected)
    return mask.size / mine, mask.size / theirs


def stand_age():
    """The default method on 15 years, beside the published rule in a loop of numpy.polyfit."""
    ndvi = np.ascontiguousarray(simulated_stands.landscape(200, 0)[0].reshape(15, -1).T)
    tables, some = tables_of(GrowthSettings().ranges(""), Rates()), ndvi[::100]

    def ours():
        return growth_curves.fit_curves(
            ndvi, growth_curves.likeliest_starts(ndvi, tables)[0], robust=True
        )

    mine, theirs, _, expected = race(ours, lambda: [*map(simulated_stands.by_polyfit, some)])
    limits = np.array([0.4, 0.18, 0.34, 0.21, 0.38, 0.03])
    np.testing.assert_array_equal(
        growth_curves.published_starts(some, limits), np.array(expected)[:, 0]
    )
    return len(ndvi) / mine, len(some) / theirs


def forest_network(neighbours=False):
    """Twelve years in cells of the size that `forest` uses. hmmlearn has no gaps, so none has."""
    years, plain = simulated_clearings.YEARS, CpnSettings(pooling=0, potts=0)
    cell = torch.from_numpy(simulated_clearings.landscape(256, 0)[1]).nan_to_num()
    if neighbours:
        mine, theirs, _, _ = race(
            lambda: refine(cell, years, CpnSettings()), lambda: refine(cell, years, plain)
        )
        return 256**2 / mine, 256**2 / theirs
    peer = CategoricalHMM(2, implementation="scaling")
    peer.startprob_, peer.transmat_ = np.full(2, 0.5), np.array([[0.94, 0.06], [0.06, 0.94]])
    peer.emissionprob_ = np.array([[0.88, 0.12], [0.12, 0.88]])
    flat = cell.flatten(1)[:, :PEER_PIXELS].T.reshape(-1, 1).long().numpy()
    mine, theirs, result, expected = race(
        lambda: refine(cell, years, plain), lambda: peer.predict_proba(flat, [12] * PEER_PIXELS)
    )
    np.testing.assert_allclose(
        result.flatten(1)[:, :PEER_PIXELS].T.ravel(), expected[:, 1], atol=1e-5
    )
    return 256**2 / mine, PEER_PIXELS / theirs


CASES = [
    ("Stand age", "numpy.polyfit", stand_age, 100),
    ("Forest network", "hmmlearn", forest_network, 50),
    ("With neighbours", "Without", lambda: forest_network(neighbours=True), 1 / 6),
    ("Viterbi", "hmmlearn", decoding, 100),
    ("Forward-backward", "hmmlearn", posteriors, None),
    ("Gap filling", "vectorised NumPy", gap_filling, 15),
    ("Sieve", "SciPy", sieving, 1),
]

if __name__ == "__main__":
    title = f"CPU, {torch.get_num_threads()} threads, generated data, thousands of pixels a second"
    table, missed = Table("Kernel", "palmap", "Peer", "", "Ratio", "Target", title=title), False
    for name, peer_name, case, target in CASES:
        ours, theirs = case()
        short = target is not None and ours / theirs < target
        missed |= short
        verdict = f"{target:.3g} {'MISSED' if short else 'met'}" if target else ""
        figures = f"{ours / 1e3:,.0f}", peer_name, f"{theirs / 1e3:,.0f}", f"{ours / theirs:.3g}"
        table.add_row(name, *figures, verdict)
    Console().print(table)
    sys.exit(missed)
