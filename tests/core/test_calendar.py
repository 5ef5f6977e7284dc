import numpy as np
import pytest

from palmap.core.calendar import Calendar, choose_year_start, year_and_day
from palmap.core.errors import InputError
from tests.builders import dates_of


def days(*texts):
    return np.array(texts, dtype="datetime64[D]")


def test_a_year_is_named_after_its_start():
    years, offsets = year_and_day(days("2007-08-31", "2007-09-01", "2008-08-31"), 9)
    assert years.tolist() == [2006, 2007, 2007] and offsets.tolist() == [364, 0, 365]


@pytest.mark.parametrize("month", range(1, 13))
@pytest.mark.parametrize(("step", "slots"), [(8, 46), (16, 23)])
def test_composites_keep_their_rhythm_through_leap_years_and_holes(month, step, slots):
    dates = np.delete(dates_of(range(2001, 2015), step), [3, 50, 51])
    assert len(Calendar.infer(month, dates).days) == slots


def test_irregular_dates_get_a_day_in_every_ten():
    dates = np.datetime64("2000-01-01") + np.random.default_rng(0).choice(4000, 300, replace=False)
    assert Calendar.infer(1, dates).days == tuple(range(0, 366, 10))
    few = days("2018-03-05", "2018-03-20", "2018-05-30", "2018-06-04", "2018-07-14", "2018-10-02")
    assert Calendar.infer(1, few).days == tuple(range(60, 280, 10))


def test_a_step_that_is_asked_for_beats_the_rhythm():
    assert Calendar.infer(1, dates_of([2001]), 30).days == tuple(range(0, 353, 30))


def test_partial_years_are_dropped_only_at_the_ends():
    dates = dates_of([2000, 2001, 2002, 2005, 2006])[3:-19]
    calendar = Calendar.infer(9, dates)
    assert calendar.covered_years(dates, 0.75, "cube") == [2000, 2001, 2002, 2003, 2004]
    assert calendar.covered_years(dates, 0, "cube") == list(range(1999, 2006))


def test_the_start_month_follows_samples_that_cross_the_new_year():
    crop, regular = (
        (days("2013-09-14"), days("2014-08-29")),
        (days("2013-02-01"), days("2013-12-19")),
    )
    assert choose_year_start(*crop, None, "table") == 9
    assert choose_year_start(*regular, None, "table") == 1
    with pytest.raises(InputError, match=r"data\.year_start=9"):
        choose_year_start(*crop, 1, "table")
