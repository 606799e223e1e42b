"""Counts, exposures and trials as users give them, and as they get them wrong."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spldv_py as sp
from spldv_py.errors import InputWarning

DATA, LISTW = sp.datasets.load_sids()
FIRST = DATA.index[0]


def fit(formula="SID74 ~ NW", data=DATA, **options):
    return sp.scount(formula, data, LISTW, **options)


def changed(column, value):
    data = DATA.astype({column: float})
    data.loc[FIRST, column] = value
    return data


def test_every_way_to_give_an_exposure_is_the_same():
    shuffled, named = DATA.sample(frac=1, random_state=0), fit(exposure="BIR74")
    for other in (
        fit("SID74 ~ offset(log(BIR74)) + NW"),
        fit("SID74 ~ NW + offset(log(BIR74) - NW) + offset(NW)"),
        fit(data=shuffled, exposure=shuffled["BIR74"].to_numpy()),
        fit(data=shuffled, exposure=shuffled["BIR74"]),
    ):
        assert_allclose(other.params, named.params, atol=1e-7)
        assert_allclose(other.predict().loc[DATA.index], named.predict(), rtol=1e-6)
    by_offset = pickle.loads(pickle.dumps(fit("SID74 ~ NW + offset(log(BIR74))")))
    doubled = DATA[["NW"]].assign(BIR74=2 * DATA["BIR74"])
    assert_allclose(by_offset.predict(doubled), 2 * named.predict(), rtol=1e-6)


def test_the_unit_of_the_exposure_moves_only_the_intercept():
    births, thousands = fit(exposure="BIR74"), fit(exposure=DATA["BIR74"] / 1000)
    assert_allclose(thousands.params[1:], births.params[1:], atol=1e-3)
    assert_allclose(thousands.predict(type="rate"), 1000 * births.predict(type="rate"), rtol=1e-3)


def test_every_way_to_give_trials_is_the_same():
    data, named = DATA.eval("lived = BIR74 - SID74"), fit(family="binomial", trials="BIR74")
    for response in ("cbind(SID74, lived)", "cbind(dead = SID74, alive = BIR74 - SID74)"):
        other = fit(f"{response} ~ NW", data, family="binomial")
        assert_allclose(other.params, named.params, atol=1e-7)
    mirrored = fit("cbind(lived, SID74) ~ NW", data, family="binomial")
    assert_allclose(mirrored.params * [-1, -1, 1, 1], named.params, atol=1e-3)


def test_a_row_without_exposure_is_an_unseen_neighbour():
    empty = fit(data=changed("SID74", 0).assign(BIR74=changed("BIR74", 0).BIR74), exposure="BIR74")
    unseen = fit(data=changed("SID74", np.nan), exposure="BIR74", na_action="latent")
    assert_allclose(empty.params, unseen.params, atol=2e-3)
    assert empty.predict(se=True).loc[FIRST].tolist() == [0, 0, 0, 0]
    assert_allclose(empty.smoothed(), unseen.smoothed(), rtol=2e-3)


def test_a_missing_exposure_can_be_omitted():
    data = changed("BIR74", np.nan)
    for options in ({"exposure": "BIR74"}, {"formula": "SID74 ~ NW + offset(log(BIR74))"}):
        with pytest.raises(sp.InputError, match=f"BIR74.*{FIRST}"):
            fit(data=data, **options)
        assert fit(data=data, na_action="omit", **options).nobs == 99


def test_cases_that_are_not_whole_get_a_warning():
    with pytest.warns(InputWarning, match=f"not a whole number in rows {FIRST}"):
        assert fit(data=changed("SID74", 1.5), exposure="BIR74").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": changed("SID74", -9)}, f"negative in rows {FIRST}"),
        ({"data": changed("SID74", np.inf)}, f"no finite count in rows {FIRST}"),
        ({"data": changed("BIR74", 0), "exposure": "BIR74"}, f"exposure is zero, in rows {FIRST}"),
        ({"data": changed("BIR74", -1), "exposure": "BIR74"}, f"negative.*rows {FIRST}"),
        (
            {"data": changed("SID74", 2000), "family": "binomial", "trials": "BIR74"},
            f"more cases than trials in rows {FIRST}",
        ),
        ({"family": "binomial"}, "one trial, unless you give trials="),
        ({"data": DATA.assign(SID74=0)}, "zero in every row"),
        ({"formula": "BIR74 ~ NW", "family": "binomial", "trials": "BIR74"}, "equals its trials"),
        ({"formula": "county ~ NW"}, "must hold numbers"),
        ({"formula": "SID74 ~ NW + offset(BIR74)"}, "logarithm of the exposure"),
        ({"formula": "SID74 ~ offset(log(BIR74))", "exposure": "BIR74"}, "count it twice"),
        ({"formula": "SID74 ~ NW | offset(log(BIR74))"}, "a term of its own"),
        ({"formula": "SID74 ~ NW * offset(log(BIR74))"}, "a term of its own"),
        ({"formula": "SID74 ~ offset(NW)", "family": "binomial"}, "Give trials="),
        ({"formula": "cbind(SID74, BIR74) ~ NW"}, 'family="binomial"'),
        ({"formula": "cbind(SID74) ~ NW", "family": "binomial"}, "two columns"),
        ({"formula": "cbind(SID74, BIR74) ~ 1", "family": "binomial", "trials": 5}, "already"),
        ({"family": "binomial", "exposure": "BIR74"}, "exposure is for family="),
        ({"trials": "BIR74"}, "trials is for family="),
        ({"exposure": [1, 2]}, "2 values"),
        ({"family": "gamma"}, "negbin"),
        ({"R": 100}, "R asks for draws"),
        ({"likelihood": "ghk"}, "ghk.* asks for draws"),
        ({"model": "SEM", "fixed": {"sigma": 0}}, "so rho cannot be estimated"),
        ({"scale": "NW", "fixed": {"sigma": 0}}, "so scale~NW cannot be estimated"),
        ({"fixed": {"sigma": -1}}, "sigma = -1"),
        ({"formula": "SID74 ~ none", "data": DATA.eval("none = SID74 == 0")}, "no cases"),
    ],
)
def test_wrong_input_is_refused_by_its_cause(options, message):
    with pytest.raises(sp.InputError, match=message):
        fit(**options)


def test_other_estimators_point_to_scount():
    for call in (
        lambda: sp.sbinary_ris("SID74 > 3 ~ NW", DATA, LISTW, link="logit"),
        lambda: sp.stobit("SID74 ~ NW + offset(log(BIR74))", DATA, LISTW),
        lambda: sp.sbinary_ris("cbind(SID74, BIR74 - SID74) ~ NW", DATA, LISTW),
        lambda: sp.stobit("SID74 ~ NW", DATA, LISTW).smoothed(),
    ):
        with pytest.raises((sp.InputError, TypeError), match="scount"):
            call()


def test_a_series_labelled_by_a_column_is_not_paired_against_its_labels():
    data = DATA.assign(county=[f"c{i}" for i in range(len(DATA))])
    births, named = data.set_index("county")["BIR74"].rename("births"), fit(exposure="BIR74")
    assert_allclose(fit(data=data, exposure=births).params, named.params)
    with pytest.raises(sp.InputError, match="labelled by the column county, in another order"):
        fit(data=data, exposure=births.sort_index())
    joined = data.join(births.sort_index(), on="county")
    assert_allclose(fit(data=joined, exposure="births").params, named.params)


def test_an_exposure_that_is_lacking_has_a_remedy_that_works():
    with pytest.raises(sp.InputError, match='Fill it in, or fit with na_action="omit"'):
        fit(data=changed("BIR74", np.nan), exposure="BIR74")
    by_array = fit(exposure=DATA["BIR74"].to_numpy())
    with pytest.raises(sp.InputError, match=r"as an array.*called '\(exposure\)'"):
        by_array.predict(DATA, listw=LISTW)
    doubled = DATA.assign(**{"(exposure)": 2 * DATA["BIR74"]})
    assert_allclose(by_array.predict(doubled, listw=LISTW), 2 * by_array.predict(), rtol=1e-6)
