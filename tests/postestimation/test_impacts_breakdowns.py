import pickle

import numpy as np
import pytest
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose
from oracles.effects import column_of
from pandas.testing import assert_frame_equal
from scipy import stats

import spldv_py
from spldv_py.errors import EstimationError, InputError
from spldv_py.postestimation.single import impacts as orders
from spldv_py.runtime import progress

KINDS = ["total", "direct", "indirect"]


@pytest.fixture
def effects(fit):
    return fit.impacts(type="delta")


def test_unit_effects_join_to_the_data_and_average_to_the_estimates(effects, data):
    joined = data.join(effects.by_unit())
    for (kind, label), estimate in effects.tidy()["estimate"].items():
        assert joined[f"{kind}_{label}"].mean() == pytest.approx(estimate)


def test_results_follow_the_order_of_the_data(col_old):
    shuffled = col_old.data.sample(frac=1, random_state=1)
    first, second = (
        spldv_py.sbinary_gmm("CRIME > 35 ~ log(INC) + HOVAL", data, col_old.listw).impacts(
            type="delta", by="CP"
        )
        for data in (col_old.data, shuffled)
    )
    assert_frame_equal(second.tidy(), first.tidy())
    assert_frame_equal(second.by_unit(), first.by_unit().loc[shuffled.index])
    assert second.from_unit(1007, "INC").abs().idxmax() == first.from_unit(1007, "INC").idxmin()


def test_groups_average_their_own_rows(fit, dense, data):
    grouped = fit.impacts(type="delta", by="kind", variables=["x1"])
    assert grouped.total.index.names == ["variable", "kind"]
    per_unit = dense.slope_effects(data, "x1")
    for level in "abc":
        wanted = per_unit[:, data.kind == level].mean(axis=1)
        assert_allclose(column_of(grouped, ("x1", level)), wanted, rtol=1e-6)
    summed = grouped.by_order(80).groupby(level="kind").sum()
    assert_allclose(summed["total"], grouped.total["estimate"])


def test_one_units_effect_is_a_column_of_the_dense_matrix(effects, dense, data):
    assert_allclose(effects.from_unit("u7", "x1"), dense.slopes(data, "x1")[:, 7], atol=1e-8)
    wanted = dense.switches_alone(data, "kind", "a", "c")[:, 7]
    assert_allclose(effects.from_unit("u7", "kind[T.c]"), wanted, atol=1e-12)


def test_without_usable_labels_a_unit_is_its_row_number(effects, data, W):
    unlabelled = data.set_axis([0] * len(data))
    fit = spldv_py.sbinary_ris("y ~ x1 + x2 + kind | x1", unlabelled, W, likelihood="ep")
    assert_allclose(fit.impacts(type="delta").from_unit(7, "x1"), effects.from_unit("u7", "x1"))


def test_orders_are_the_powers_of_the_weights(effects, dense, data):
    W, (beta, gamma, lam) = dense.W, dense.theta[[1, -2, -1]]
    kappa = stats.norm.pdf(dense.index(data)) / np.linalg.norm(dense.B, axis=1)
    table = effects.by_order(4).loc["x1"]
    for order in range(5):
        size = beta * lam**order + (gamma * lam ** (order - 1) if order else 0)
        part = kappa[:, None] * size * matrix_power(W, order) / len(W)
        wanted = [part.sum(), part.trace(), part.sum() - part.trace()]
        assert_allclose(table.loc[order], wanted, atol=1e-14)


@pytest.mark.parametrize(("options", "q"), [({}, 90), ({"approximation": True, "pw": 2}, 3)])
def test_orders_add_up_to_the_estimates(options, q, fit):
    effects = fit.impacts(type="delta", **options)
    summed = effects.by_order(q).groupby(level="variable").sum()
    for label in effects.total.index:
        assert_allclose(summed.loc[label, KINDS], column_of(effects, label), atol=1e-10)


def test_powers_are_the_same_when_followed_in_small_blocks(W, monkeypatch):
    monkeypatch.setattr(orders, "_MOST_ENTRIES", 300)
    lag = W.multiply(W).tocsr()
    diagonals = orders.power_diagonals(W, lag, 5)
    for r in range(6):
        power = matrix_power(W.toarray(), r)
        assert_allclose(diagonals[:, r], [np.diag(power), np.diag(power @ lag.toarray())])


def test_orders_that_do_not_die_out_are_refused(col_old):
    fit = spldv_py.sbinary_gmm("CRIME > 35 ~ INC", *col_old, start=[2, -0.2, -1.3], maxiter=0)
    with pytest.raises(EstimationError, match="do not die out"):
        fit.impacts(type="delta").by_order(3)


def test_long_work_shows_a_progress_bar(fit, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    fit.impacts()
    assert "Impacts" in capsys.readouterr().err


def test_wrong_requests_list_the_choices(effects):
    for call, message in [
        (lambda: effects.from_unit("u99", "x1"), "no unit 'u99'"),
        (lambda: effects.from_unit(["u1"], "x1"), "one unit"),
        (lambda: effects.from_unit("u1", "kind"), r"kind\[T.b\], kind\[T.c\]"),
        (lambda: effects.by_unit("x3"), "Choose among x1, x2"),
        (lambda: effects.by_order(-1), "q is -1"),
        (lambda: effects.tidy(alpha=95), "alpha is 95"),
        (lambda: effects.plot_map("x1"), "GeoDataFrame"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_the_result_is_read_only_and_survives_pickling(fit):
    effects = fit.impacts()
    before = effects.tidy()
    table = effects.total
    table.iloc[:] = 0
    with pytest.raises(AttributeError):
        effects.total = table
    restored = pickle.loads(pickle.dumps(effects))
    assert_frame_equal(restored.tidy(), before)
    assert_frame_equal(restored.by_unit(), effects.by_unit())


def test_the_summary_shows_all_three_tables_in_every_format(effects):
    summary = effects.summary(digits=3)
    for text in (str(summary), summary.to_latex(), effects._repr_html_(), repr(effects)):
        assert all(f"{kind.capitalize()} effects" in text for kind in KINDS)
        assert "delta method" in text
