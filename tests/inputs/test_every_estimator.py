"""The input rules hold through every public estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from libpysal.graph import Graph
from problems import DATA, knn_weights, probit_sample
from scipy import sparse

import spldv_py as sp
from spldv_py.errors import InputError, InputWarning

# Short chains are enough to show that two runs are the same run.
pytestmark = pytest.mark.filterwarnings("ignore::spldv_py.errors.ConvergenceWarning")

N, T = 120, 3
MATRIX = knn_weights(N, k=6)
IDS = np.array([f"u{i:03d}" for i in np.random.default_rng(0).permutation(N)])
LISTW = pd.DataFrame(MATRIX.toarray(), IDS, IDS)
PANEL = pd.concat(
    [
        probit_sample(MATRIX, lam=0.3, coef=(-0.4, 0.8, -0.4), seed=t).assign(id=IDS, year=t)
        for t in range(T)
    ],
    ignore_index=True,
)
PANEL["y2"] = (PANEL.x2 + np.random.default_rng(9).standard_normal(N * T) > 0).astype(int)
TABLES = {
    "cross-section": PANEL[:N],
    "panel": PANEL,
    "adoption": PANEL.assign(y=PANEL.groupby("id").y.cummax()),
}
SHORT = {"draws": 20, "burn": 20, "chains": 2}


def system(formula, data, listw, **options):
    return sp.sbinary_system([formula, "y2 ~ x2"], data, listw, **options)


CASES = {
    "gmm": (sp.sbinary_gmm, "cross-section", {"type": "twostep"}),
    "lgmm": (sp.sbinary_lgmm, "cross-section", {}),
    "ris": (sp.sbinary_ris, "cross-section", {}),
    "ris as in R": (sp.sbinary_ris, "cross-section", {"likelihood": "spldv"}),
    "bayes": (sp.sbinary_bayes, "cross-section", SHORT),
    "pooled gmm": (sp.sbinary_gmm, "panel", {}),
    "pooled ep": (sp.sbinary_ris, "panel", {"likelihood": "ep", "model": "SEM"}),
    "panel bayes": (sp.sbinary_bayes, "panel", SHORT),
    "system": (system, "panel", SHORT),
    "transition": (sp.sbinary_transition, "adoption", {}),
    "duration": (sp.sduration, "adoption", {"frailty": "iid", **SHORT}),
}
every_case = pytest.mark.parametrize("case", CASES)


def table(case):
    return TABLES[CASES[case][1]]


def fit(case, data=None, listw=LISTW, formula="y ~ x1 + x2", **options):
    estimator, kind, fixed = CASES[case]
    keys = {"unit": "id", "time": None if kind == "cross-section" else "year"}
    return estimator(
        formula, table(case) if data is None else data, listw, **keys | fixed | options
    )


def assert_same(first, second, tolerance=0.0):
    np.testing.assert_allclose(first.params, second.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(first.bse, second.bse, rtol=tolerance, atol=tolerance)


@every_case
def test_shuffling_the_rows_changes_nothing(case):
    shuffled = table(case).sample(frac=1, random_state=1)
    first, second = fit(case), pickle.loads(pickle.dumps(fit(case, shuffled)))
    assert_same(first, second)
    predicted = second.predict()
    assert predicted.index.equals(shuffled.index[shuffled.index.isin(predicted.index)])
    np.testing.assert_array_equal(predicted.sort_index(), first.predict())
    assert "by id, on id" in str(second.summary())


@every_case
def test_subset_and_omit_equal_dropping_a_unit_by_hand(case):
    data, gone = table(case), IDS[[5, 17]]
    kept = ~data.id.isin(gone)
    by_hand = fit(case, data[kept], LISTW.drop(index=gone, columns=gone), style="W")
    holed = data.assign(x1=data.x1.where(kept))
    assert_same(fit(case, subset=kept), by_hand)
    assert_same(fit(case, holed, na_action="omit"), by_hand)
    with pytest.raises(InputError, match="missing values: x1"):
        fit(case, holed)


@every_case
def test_style_rescales_and_its_absence_warns(case):
    binary = LISTW.gt(0).astype(int)
    assert_same(fit(case, listw=binary, style="W"), fit(case, listw=binary / 6))
    with pytest.warns(InputWarning, match="not row-standardised"):
        as_given = fit(case, listw=LISTW / 2)
    assert "not row-standardised" in str(as_given.summary())


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(sp.sbinary_gmm, {}), (sp.sbinary_ris, {}), (sp.sbinary_bayes, SHORT)],
)
def test_every_form_of_weights_gives_identical_estimates(col_old, tmp_path, estimator, options):
    data, listw = col_old
    dense, ids = listw.full()
    links = [f"{ids[i]} {ids[j]} {dense[i, j]:.17g}" for i, j in np.argwhere(dense)]
    (tmp_path / "w.gwt").write_text("\n".join(["49", *links]))
    records = [f"{i} {len(js)}\n{' '.join(map(str, js))}" for i, js in listw.neighbors.items()]
    (tmp_path / "w.gal").write_text("\n".join(["49", *records]))
    forms = [Graph.from_W(listw), listw.to_WSP(), sparse.coo_matrix(dense), dense]
    forms += [pd.DataFrame(dense, ids, ids), DATA / "col_old_listw.rds", *tmp_path.iterdir()]
    expected = estimator("CRIMED ~ INC + HOVAL", data, listw, **options)
    for form in forms:
        assert_same(estimator("CRIMED ~ INC + HOVAL", data, form, **options), expected)


with_tolerances = pytest.mark.parametrize(
    ("case", "options", "tolerance"),
    [
        ("gmm", {}, 1e-4),
        ("lgmm", {}, 1e-6),
        ("pooled ep", {}, 1e-3),
        ("ris", {}, 0.15),
        ("bayes", {"draws": 1000, "burn": 200}, 0.3),
    ],
)


def assert_within(found, expected, factors, tolerance):
    """Compare on the scale of the standard errors, on which simulation error is known."""
    np.testing.assert_allclose(
        found.params / factors / expected.bse, expected.params / expected.bse, atol=tolerance
    )
    np.testing.assert_allclose(found.bse / np.abs(factors), expected.bse, rtol=tolerance)


@with_tolerances
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_permuting_units_with_their_weights(case, options, tolerance, seed):
    order = np.random.default_rng(seed).permutation(N)
    permuted = fit(case, listw=LISTW.iloc[order, order], **options)
    assert_within(permuted, fit(case, **options), 1, tolerance)


@with_tolerances
@pytest.mark.parametrize("scale", [1e6, -1e-6])
def test_rescaling_a_regressor(case, options, tolerance, scale):
    data = table(case).assign(x1=table(case).x1 * scale)
    assert_within(fit(case, data, **options), fit(case, **options), [1, 1 / scale, 1, 1], tolerance)


@with_tolerances
def test_flipping_the_response(case, options, tolerance):
    flipped = fit(case, formula="1 - y ~ x1 + x2", **options)
    assert_within(flipped, fit(case, **options), [-1, -1, -1, 1], tolerance)


@pytest.mark.parametrize("case", ["gmm", "ris", "bayes", "transition"])
def test_the_callers_objects_are_still_there_for_effects_and_predictions(case):
    def fitted_elsewhere():
        estimator, kind, options = CASES[case]
        times, double = 2, lambda x, times: x * times  # noqa: F841
        keys = {"unit": "id", "time": None if kind == "cross-section" else "year"}
        return estimator("y ~ double(x1, times) + x2", table(case), LISTW, **keys, **options)

    found = pickle.loads(pickle.dumps(fitted_elsewhere()))
    expected = fit(case, formula="y ~ I(2 * x1) + x2")
    changed = table(case).assign(x1=0.5)
    np.testing.assert_array_equal(found.predict(changed), expected.predict(changed))
    np.testing.assert_array_equal(found.impacts().total, expected.impacts().total)


def test_names_and_labels_stay_text():
    data = PANEL[:N].assign(**{"<b>a_b & 5%": PANEL.x1[:N], "g": ["<i>", "x&y"] * (N // 2)})
    summary = fit("gmm", data, formula="y ~ `<b>a_b & 5%` + g").summary()
    assert "&lt;b&gt;a_b &amp; 5%" in summary._repr_html_()
    assert "g[T.x&amp;y]" in summary._repr_html_()
    assert r"a\_b \& 5\%" in summary.to_latex()
