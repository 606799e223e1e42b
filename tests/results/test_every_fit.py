"""What every kind of fit promises: its members, pickling, no way to change it, the data's order."""

import contextlib
import pickle
import warnings
from functools import cache

import maketables
import matplotlib
import numpy as np
import pandas as pd
import pytest
from problems import knn_weights, probit_sample
from scipy import sparse
from statsmodels.iolib.summary2 import summary_col

import spldv_py as sp

matplotlib.use("Agg")
from matplotlib import pyplot

UNITS, PERIODS = 70, 4
W = knn_weights(UNITS)
FORMULA = "y ~ x1 + `<b>x_2&%`"
PANEL = {"unit": "unit", "time": "year"}
SHORT = {"draws": 30, "burn": 50, "chains": 2}
TIDY = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]

EVERY = "params coef bse vcov conf_int nobs converged summary tidy glance predict impacts plot "
EVERY += "formula y X listw model "
FREQUENTIST = EVERY + "tvalues pvalues df_resid wald_test "
LIKELIHOOD = FREQUENTIST + "opt llf llf_se aic bic estfun bread"
BAYESIAN = EVERY + "draws diagnostics unit_effects to_arviz"

KINDS = {
    "gmm": (sp.sbinary_gmm, {"type": "twostep"}, FREQUENTIST + "opt H objective Psi overid_test"),
    "lgmm": (sp.sbinary_lgmm, {}, FREQUENTIST + "H"),
    "ris": (sp.sbinary_ris, {}, LIKELIHOOD),
    "ris-sem": (sp.sbinary_ris, {"model": "SEM", "likelihood": "ep"}, LIKELIHOOD),
    "ris-spldv": (sp.sbinary_ris, {"likelihood": "spldv", "subset": "year == 0"}, LIKELIHOOD),
    "transition": (sp.sbinary_transition, {}, LIKELIHOOD),
    "bayes": (sp.sbinary_bayes, SHORT, BAYESIAN),
    "system": (sp.sbinary_system, SHORT, BAYESIAN),
    "duration": (sp.sduration, SHORT, BAYESIAN),
}
ADOPTION = ("transition", "duration")


def panel(kind, shuffled):
    years = [probit_sample(W, 0.3, (-0.4, 1, -0.5), seed=year) for year in range(PERIODS)]
    data = pd.concat(years, ignore_index=True).rename(columns={"x2": "<b>x_2&%"})
    data["year"], data["unit"] = np.divmod(np.arange(len(data)), UNITS)
    data["y2"] = data.x1 + np.random.default_rng(9).standard_normal(len(data)) > 0
    if kind in ADOPTION:
        data["y"] = data.groupby("unit").y.cummax()
    data.index = [f"row {number}" for number in data.index]
    return data.sample(frac=1, random_state=0) if shuffled else data


def estimate(kind, data, listw=W):
    estimator, options, _ = KINDS[kind]
    formula = [FORMULA, "y2 ~ x1"] if kind == "system" else FORMULA
    with warnings.catch_warnings():
        if "draws" in options:
            warnings.simplefilter("ignore", sp.ConvergenceWarning)  # the chains are short
        return estimator(formula, data, listw, **PANEL, **options)


@cache
def fitted(kind):
    return estimate(kind, panel(kind, shuffled=True))


@pytest.fixture(params=KINDS)
def kind(request):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=sp.ConvergenceWarning)
        yield request.param
    pyplot.close("all")


def members(kind):
    return KINDS[kind][2].split()


def handed_out(fit, kind):
    """Every frame, array and sparse matrix that a member gives, by name."""
    found = {}
    for name in set(members(kind)) - {"plot", "wald_test", "to_arviz", "impacts"}:
        value = getattr(fit, name)
        value = value() if callable(value) else value
        for key, part in value.items() if isinstance(value, dict) else [("", value)]:
            if isinstance(part, pd.Series | pd.DataFrame | np.ndarray | sparse.sparray):
                found[name, key] = part
    return found


def contents(fit, kind):
    return {name: snapshot(value) for name, value in handed_out(fit, kind).items()}


def snapshot(value):
    frame = pd.DataFrame(sparse.find(value) if sparse.issparse(value) else value)
    return repr([frame.index.names, list(frame.index), list(frame), frame.to_numpy().tolist()])


def overwrite(value):
    with contextlib.suppress(ValueError):  # refusing the write is as good as handing out a copy
        if isinstance(value, pd.Series | pd.DataFrame):
            value.index.names = ["changed"] * value.index.nlevels
            value.iloc[0] = value.iloc[-1]
            value = np.asarray(value)
        (value.data if sparse.issparse(value) else value)[...] = 7


def test_has_the_members_of_its_kind(kind):
    assert [name for name in members(kind) if not hasattr(fitted(kind), name)] == []


def test_tables_are_labelled_and_consistent(kind):
    fit = fitted(kind)
    table, names = fit.tidy(), list(fit.model.exog_names)
    assert (list(table.index), list(table.columns)) == (names, TIDY)
    assert list(fit.vcov().index) == list(fit.vcov().columns) == list(fit.params.index) == names
    assert np.isfinite(table.drop(columns="p_value")).all(axis=None)
    variances = table.index.str.fullmatch(r"sigma2_unit.*|range|(.*~)?sigma")
    assert (table.p_value.isna() == variances).all()
    assert fit.coef().equals(fit.params)
    np.testing.assert_allclose(table.estimate, fit.params)
    np.testing.assert_allclose(table.statistic, fit.params / fit.bse)
    np.testing.assert_allclose(fit.bse**2, np.diag(fit.vcov()))
    assert (fit.conf_int(0.5).conf_low > table.conf_low).all()
    assert (fit.conf_int(0.5).conf_high < table.conf_high).all()
    assert fit.glance().nobs.item() == fit.nobs == len(fit.y)
    assert isinstance(fit.converged, bool)
    assert list(fit.impacts().tidy().columns[-6:]) == TIDY


def test_reports_say_what_was_fitted_and_escape_names(kind):
    fit = fitted(kind)
    for words in (fit.model.link, str(fit.nobs), "row-standardised", "Converged", "<b>x_2&%"):
        assert words in fit.summary()
    for report in (fit.summary(digits=2), sp.compare_models({"one": fit}), fit.impacts().summary()):
        assert "&lt;b&gt;x_2&amp;%" in report._repr_html_()
        assert "<b>" not in report._repr_html_()
        assert r"x\_2\&\%" in report.to_latex()
        assert report.to_latex().isascii()
    assert "x1" in repr(fit)


def test_posterior_impacts_claim_no_more_than_their_draws_can_show():
    for kind in ("bayes", "system", "duration"):
        text = str(fitted(kind).impacts().summary())
        assert "<0.033" in text  # two tails, of one in 60 draws
        assert "<0.0001" not in text


def test_plots_on_the_given_axes(kind):
    ax = pyplot.subplots()[1]
    assert fitted(kind).plot(ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fitted(kind).params.index)


def test_other_packages_can_tabulate_it(kind):
    fit = fitted(kind)
    assert f"{fit.params.iloc[1]:.4f}" in str(summary_col([fit], stars=True))
    assert f"{fit.bse.iloc[1]:.3f}" in maketables.ETable([fit]).make(type="tex")


def test_survives_pickling(kind):
    fit = fitted(kind)
    copy = pickle.loads(pickle.dumps(fit))
    assert contents(copy, kind) == contents(fit, kind)
    assert str(copy.summary()) == str(fit.summary())
    assert pickle.loads(pickle.dumps(copy.impacts())).tidy().equals(fit.impacts().tidy())


def test_nothing_it_hands_out_changes_it(kind):
    fit = fitted(kind)
    before = contents(fit, kind)
    for value in handed_out(fit, kind).values():
        overwrite(value)
    assert contents(fit, kind) == before
    for name in members(kind):
        with pytest.raises(AttributeError):
            setattr(fit, name, None)
    with pytest.raises(AttributeError):
        fit.model.kind = "SEM"
    with pytest.raises(TypeError):
        fit.model.options["seed"] = 1


def test_rows_follow_the_data_and_later_edits_to_it_are_harmless(kind):
    fit, shuffled = fitted(kind), panel(kind, shuffled=True)
    data, listw = panel(kind, shuffled=False), W.copy()
    in_order = estimate(kind, data, listw)
    data.loc[:, "x1"], listw.data[:] = 0.0, 0.0
    assert fit.params.equals(in_order.params)
    assert fit.impacts().tidy().equals(in_order.impacts().tidy())
    rows = [label for label in shuffled.index if label in in_order.y.index]
    theirs = handed_out(in_order, kind)
    for name, value in handed_out(fit, kind).items():
        if name[0] in ("y", "X", "H", "predict", "estfun"):
            assert list(value.index) == rows
            assert value.equals(theirs[name].loc[rows])
    np.testing.assert_array_equal(pd.DataFrame(fit.y)["y"], shuffled.y[rows])


def test_all_kinds_share_one_table_with_variances_last_and_unstarred():
    table = sp.compare_models({kind: fitted(kind) for kind in KINDS})
    body = str(table).partition("Response")[0]
    lines = {line.partition(" ")[0]: line for line in body.splitlines()}
    names = ["x1", "lag_adopted", "lambda", "rho", "y~x1", "y~lambda", "y2~x1", "sigma2_unit"]
    assert [name for name in lines if name in names] == names
    assert "*" in lines["x1"]
    assert "*" not in lines["sigma2_unit"] + lines["sigma2_unit(y2)"]
