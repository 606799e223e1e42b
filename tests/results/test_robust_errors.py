"""``vce="spatial"`` against the sandwich written out densely, and `with_errors`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights, probit_sample
from scipy import linalg, sparse

import spldv_py as sp

N, T = 120, 8
W = knn_weights(N, 3)
KEYS = {"unit": "unit", "time": "time", "likelihood": "corrected"}


def panel():
    """Unbalanced and shuffled, with unit and region effects."""
    rng, unit = np.random.default_rng(0), np.tile(np.arange(N), T)
    x, e = rng.normal(size=(2, T, N))
    effects = rng.normal(size=N) + rng.normal(size=15)[np.arange(N) // 8]
    latent = np.linalg.solve(np.eye(N) - 0.3 * W.toarray(), (x + effects + e).T).T.ravel()
    columns = {"unit": unit, "time": np.arange(N * T) // N, "region": unit // 8, "x": x.ravel()}
    data = pd.DataFrame({**columns, "y": latent > 0, "amount": latent.clip(0)})
    return data.drop([5, 130, 700]).sample(frac=1, random_state=0)


DATA = panel()


def dense_sandwich(fit, *pairings):
    scores = fit.estfun() - fit.estfun().mean()
    V = fit.vcov().loc[scores.columns, scores.columns].to_numpy()
    floor = np.linalg.inv(V)
    for paired in pairings:
        meat = scores.to_numpy().T @ paired @ scores.to_numpy() / (1 - paired.mean())
        ratios, directions = linalg.eigh(meat, floor)
        floor = floor @ (directions * np.maximum(ratios, 1)) @ directions.T @ floor
    return V @ floor @ V


def near(links, radius):
    return np.linalg.matrix_power(np.eye(len(links)) + links + links.T, radius) > 0


def near_rows(radius, cluster):
    paired = near(W.toarray(), radius)[np.ix_(DATA["unit"], DATA["unit"])]
    return paired | np.equal.outer(*[DATA[cluster or "unit"].to_numpy()] * 2)


@pytest.fixture(scope="module")
def pooled():
    return sp.sbinary_ris("y ~ x", DATA, W, **KEYS)


@pytest.mark.parametrize(
    ("radius", "cluster"), [(1, None), (None, None), (3, None), (1, "region"), (2, "time")]
)
def test_a_pooled_panel_matches_the_dense_sandwich(pooled, radius, cluster):
    paired = [near_rows(links + 1, cluster) for links in range(radius or 2)]
    found = pooled.vcov("spatial", radius=radius, cluster=cluster)
    assert_allclose(found, dense_sandwich(pooled, *paired), rtol=1e-6)
    assert found.iloc[0, 0] > 2 * pooled.vcov().iloc[0, 0]


def test_with_effects_the_clusters_are_the_coarsest_groups():
    options = {"effects": "random", "groups": "region", "fixed": {"x": 1}, **KEYS}
    fit = sp.stobit("amount ~ x", DATA, W, **options)
    paired = near_rows(1, "region"), near_rows(2, "region")
    found = fit.vcov("spatial").drop(index="x", columns="x")
    assert_allclose(found, dense_sandwich(fit, *paired), rtol=1e-6, atol=1e-12)
    with pytest.raises(sp.InputError, match="splits the effects of sigma2_region"):
        fit.vcov("spatial", cluster="unit")


def test_dense_weights_use_each_units_strongest_links():
    points = np.random.default_rng(0).random((400, 2))
    links = np.exp(-20 * np.linalg.norm(points[:, None] - points, axis=2)) - np.eye(400)
    links /= links.sum(axis=1, keepdims=True)
    fit = sp.sbinary_ris("y ~ x1", probit_sample(sparse.csr_array(links)), links, likelihood="ep")
    strongest = links >= np.sort(links)[:, [-20]]
    found = fit.vcov("spatial", radius=1)
    assert_allclose(found, dense_sandwich(fit, near(strongest * 1, 1)), rtol=1e-6)


def test_a_small_map_has_a_default_radius_of_one(col_old):
    fit = sp.sbinary_ris("CRIMED ~ INC", *col_old)
    assert fit.vcov("spatial").equals(fit.vcov("spatial", radius=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": DATA["region"] // 4}, "more than five clusters"),
        ({"radius": 30}, "smaller radius"),
        ({"radius": 0}, "radius"),
        ({"cluster": DATA["region"].mask(DATA["unit"] == 3)}, "missing in rows"),
        ({"cluster": np.arange(N)}, "a label for each"),
        ({"cluster": "county"}, "county"),
    ],
)
def test_what_cannot_be_estimated_is_refused(pooled, options, message):
    with pytest.raises(sp.InputError, match=message):
        pooled.with_errors("spatial", **options)


@pytest.mark.filterwarnings("ignore::spldv_py.EstimateWarning")
def test_period_shocks_and_rs_objective_are_refused(col_old):
    shocked = DATA.assign(y=DATA["y"] | ((DATA["time"] % 2 == 0) & (DATA["x"] > -1)))
    with pytest.raises(sp.InputError, match="period shocks"):
        sp.sbinary_ris("y ~ x", shocked, W, groups="time", **KEYS).vcov("spatial")
    with pytest.raises(sp.InputError, match="spldv"):
        sp.sbinary_ris("CRIMED ~ INC", *col_old, likelihood="spldv").vcov("spatial")


def test_long_arrays_that_print_alike_are_different_clusters():
    fit = sp.sbinary_ris("y ~ x1", probit_sample(links := knn_weights(1200)), links)
    first, second = np.arange(1200) // 100, np.arange(1200) // 100
    second[10:-10] = np.arange(1180) % 12
    assert not fit.vcov("spatial", cluster=first).equals(fit.vcov("spatial", cluster=second))


def test_with_errors_reaches_everything_and_leaves_the_fit_alone(pooled):
    before, labels = pooled.bse, DATA["region"].to_numpy().copy()
    robust = pooled.with_errors("spatial", cluster=labels, radius=2)
    labels[:] = 0
    robust = pickle.loads(pickle.dumps(robust))
    options = {"vce": "spatial", "cluster": "region", "radius": 2}
    V = pooled.vcov(**options)
    assert_allclose(robust.tidy(), pooled.tidy(**options))
    assert_allclose(
        robust.wald_test("x = 1").statistic, pooled.wald_test("x = 1", **options).statistic
    )
    assert_allclose(
        robust.impacts(type="delta").total, pooled.impacts(type="delta", vcov=V).total, rtol=1e-5
    )
    assert (robust.predict(se=True)["std_error"] > pooled.predict(se=True)["std_error"]).all()
    assert f"({robust.bse['x']:.4f})" in str(sp.compare_models([robust]))
    assert "radius=2" in robust.summary() and "vce='spatial'" in robust.impacts().summary()
    assert pooled.bse.equals(before) and robust.tidy(vce="hessian").equals(pooled.tidy())
    assert robust.bread().equals(pooled.bread())
    with pytest.raises(sp.InputError, match="takes no vce"):
        robust.conf_int(profile=True)


def test_simulated_errors_of_gmm_stay_as_they_were_drawn(col_old):
    fit = sp.sbinary_gmm("CRIMED ~ INC + HOVAL", *col_old)
    chosen = fit.with_errors("spatial", seed=np.random.default_rng(0))
    assert chosen.bse.equals(chosen.bse) and not chosen.bse.equals(fit.bse)
    assert "too narrow" in fit.summary() and "too narrow" not in chosen.summary()
    with pytest.raises(TypeError, match="radius"):
        fit.with_errors("spatial", radius=2)
