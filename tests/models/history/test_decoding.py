"""The decoder against the enumeration of every history."""

from itertools import product

import numpy as np
from scipy.special import softmax

from palmap.core.maps import MISSING
from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.phases import Cover


def enumerate_histories(model, probabilities, canopy):
    """Return every (history, year) sequence of states, and its (history, pixel) probabilities."""
    evidence = model.log_evidence(model.observe(probabilities, canopy)).double().numpy()
    years, states, _ = evidence.shape
    paths = np.array(list(product(range(states), repeat=years)))
    initial, transition = (tensor.double().numpy() for tensor in model.chain)
    prior = initial[paths[:, 0]] + transition[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    prior[paths[:, -1] == 4 + model.phases.index("cleared and planted")] = -np.inf
    paths, prior = paths[prior > -np.inf], prior[prior > -np.inf]
    return paths, softmax(prior[:, None] + evidence[np.arange(years), paths].sum(axis=1), axis=0)


def test_the_answers_are_those_of_every_history_summed(history_model, records):
    paths, weights = enumerate_histories(history_model, *records)
    covers = history_model.state_covers[paths]
    class_covers = np.array(history_model.covers)
    decoder = HistoryDecoder(history_model, *records)

    classes, _ = decoder.likeliest_histories()
    np.testing.assert_array_equal(class_covers[classes], covers[weights.argmax(axis=0)].T)
    probabilities = decoder.class_probabilities()
    for cover in Cover:
        summed = probabilities[:, class_covers == cover].sum(axis=1)
        np.testing.assert_allclose(summed, (covers == cover).T @ weights, atol=1e-5)

    was_forest = np.logical_or.accumulate(covers == Cover.FOREST, axis=1)
    expected = (was_forest & (covers == Cover.PLANTATION)).any(axis=1) @ weights
    assert ((expected > 0.1) & (expected < 0.9)).any()
    np.testing.assert_allclose(decoder.conversion_probability(probabilities), expected, atol=2e-3)

    has_no_plantation = (covers != Cover.PLANTATION).all(axis=1)
    best = (weights * has_no_plantation[:, None]).argmax(axis=0)
    replacements = decoder.histories_without([1], np.ones(40, bool))
    np.testing.assert_array_equal(class_covers[replacements], covers[best].T)


def test_years_outside_a_record_repeat_its_ends_and_change_nothing(history_model, records):
    probabilities, canopy = (
        np.pad(values, [(2, 3), *[(0, 0)] * (values.ndim - 2), (0, 1)], constant_values=np.nan)
        for values in records
    )
    padded = HistoryDecoder(history_model, probabilities, canopy)
    plain = HistoryDecoder(history_model, *records)
    rows = [0, 0, 0, 1, 2, 3, 3, 3, 3]
    classes, _ = padded.likeliest_histories()
    np.testing.assert_array_equal(classes[:, :-1], plain.likeliest_histories()[0][rows])
    assert (classes[:, -1] == MISSING).all()
    np.testing.assert_array_equal(
        padded.class_probabilities()[..., :-1], plain.class_probabilities()[rows]
    )
    assert not padded.event_probabilities()[[0, 1, 6, 7, 8]].any()


def test_neighbours_decide_a_doubtful_pixel(history_model):
    probabilities = np.tile(np.float32([0.9, 0.04, 0.03, 0.03])[:, None, None], (3, 1, 5, 5))
    probabilities[:, :2, 2, 2] = 0.35, 0.59
    decoder = HistoryDecoder(history_model, probabilities, np.full((3, 5, 5), -0.02, "float32"))
    assert decoder.likeliest_histories()[0][:, 2, 2].tolist() == [1, 1, 1]
    decoder.consult_neighbours(1.5)
    assert not decoder.likeliest_histories()[0].any()
