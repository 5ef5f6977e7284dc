import numpy as np

from palmap.models.history.intervals import date_events


def test_intervals_hold_nine_in_ten_of_the_years_that_their_probabilities_draw():
    rng = np.random.default_rng(0)
    distances = (np.arange(14)[:, None] - rng.uniform(3, 10, 4000)) / rng.uniform(0.3, 2, 4000)
    probabilities = np.exp(-(distances**2) / 2)
    probabilities /= probabilities.sum(axis=0)
    true_rows = (probabilities.cumsum(axis=0) > rng.random(4000)).argmax(axis=0)
    events = date_events(probabilities == probabilities.max(axis=0), probabilities)
    holds = (events.earliest <= true_rows) & (true_rows <= events.latest)
    assert 0.88 < holds.mean() < 0.92


def test_two_events_of_a_pixel_share_out_the_years_and_a_lag_reaches_back():
    probabilities = np.array([[0, 0, 0.8, 0, 0, 0, 0.3, 0.3]]).T
    happens = np.isin(np.arange(8), [2, 6])[:, None]
    events = date_events(happens, probabilities)
    assert (events.earliest.tolist(), events.latest.tolist()) == ([2, 6], [2, 7])
    np.testing.assert_allclose(events.probability, [0.8, 0.6])
    assert date_events(happens, probabilities, lag=0.5).earliest.tolist() == [1, 5]


def test_a_second_fall_does_not_widen_the_interval_of_a_sure_clearing():
    events = date_events(np.arange(7)[:, None] == 2, np.array([[0, 0, 1, 0, 0, 0, 0.7]]).T)
    assert (events.earliest, events.latest, events.probability) == (2, 2, 1)
