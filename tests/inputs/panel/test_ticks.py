"""The order and spacing of labels, as files spell them."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spldv_py.inputs.panel.periods import gaps_between, ticks_of

MONTHS = pd.date_range("2019-10", periods=5, freq="MS")
QUARTERS = pd.period_range("2019Q3", periods=5, freq="Q")
DAYS = pd.date_range("2019-12-30", periods=5)
RUNS = [
    [f"wave{k}" for k in range(7, 12)],
    [f"wave-{k}" for k in range(7, 12)],
    [f"Round {k} of 12" for k in range(7, 12)],
    ["8", "9", "10", "11", "12"],
    ["-1.0", "-0.5", "0.0", "0.5", "1.0"],
    [f"t-{k}" for k in range(11, 6, -1)],
    ["t-2", "t-1", "t", "t+1", "t+2"],
    ["event-2", "event-1", "event0", "event1", "event2"],
    [f"year -{k}" for k in range(5, 0, -1)],
    [f"{k} years before" for k in range(5, 0, -1)],
    ["Mar", "April", "MAY", "june", "Jul"],
    ["Nov", "Dec", "Jan", "Feb", "Mar"],
    [f"FY{year}" for year in range(1998, 2003)],
    ["1998/99", "1999/00", "2000/01", "2001/02", "2002/03"],
    ["2009-10", "2010-11", "2011-12", "2012-13", "2013-14"],
    [f"{year}-{year + 4}" for year in range(1990, 2015, 5)],
    ["2019H2", "2020H1", "2020H2", "2021H1", "2021H2"],
    ["2020-W51", "2020-W52", "2020-W53", "2021-W01", "2021-W02"],
    ["2020w51", "2020w52", "2021w1", "2021w2", "2021w3"],
    [201951, 201952, 202001, 202002, 202003],
    [20193, 20194, 20201, 20202, 20203],
    [201910.0, 201911.0, 201912.0, 202001.0, 202002.0],
    [f"{day.year}m{day.month}" for day in MONTHS],
    *(list(MONTHS.strftime(x)) for x in ("%Y-%m", "%YM%m", "%b %Y", "%m/%Y", "%b-%y", "%Y%m")),
    *(list(MONTHS.strftime(x)) for x in ("%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y")),
    *(list(QUARTERS.strftime(x)) for x in ("%YQ%q", "%Y Q%q", "%Y-q%q", "Q%q %Y", "%qQ%Y")),
    *(list(DAYS.strftime(x)) for x in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y 0:00", "%Y-%m-%d 09:30")),
    DAYS.strftime("%Y%m%d").astype(int),
    DAYS.date,
    QUARTERS,
    pd.date_range("2020-03-27", periods=5, tz="Europe/Berlin"),
    pd.to_timedelta(range(5), "D"),
]


@pytest.mark.parametrize("run", RUNS, ids=lambda run: str(run[0]))
def test_a_run_is_in_order_and_a_missing_period_is_a_gap(run):
    shuffle = [3, 0, 4, 2, 1]
    ticks = ticks_of(pd.Index(run)[shuffle])[np.argsort(shuffle)]
    assert (np.diff(ticks) > 0).all() and not gaps_between(ticks).size
    assert gaps_between(np.sort(ticks_of(pd.Index(run).delete(2)))).size


@pytest.mark.parametrize(
    "labels",
    [
        ["spring", "summer", "autumn"],
        ["01/02/2003", "02/01/2003", "03/01/2003"],
        ["pre1", "post1", "post2"],
        ["wave 1", "wave 01"],
        ["1a", "1b", "2a"],
    ],
)
def test_an_order_that_is_not_evident_is_not_guessed(labels):
    assert ticks_of(pd.Index(labels)) is None


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.dates(date(1700, 1, 1), date(2200, 1, 1)), unique=True, min_size=2),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y"]),
)
def test_dates_as_text_keep_their_order(days, spelling):
    ticks = ticks_of(pd.Index([day.strftime(spelling) for day in days]))
    np.testing.assert_array_equal(np.argsort(ticks), np.argsort(days))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.lists(st.text("0129 -/:mqwWt", max_size=9) | st.text(max_size=4), unique=True, min_size=1)
)
def test_any_text_is_read_or_left(labels):
    ticks = ticks_of(pd.Index(labels))
    assert ticks is None or np.isfinite(ticks).all()
