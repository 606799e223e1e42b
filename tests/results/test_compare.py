import maketables
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from maketables.extractors import PluginExtractor
from statsmodels.iolib.summary2 import summary_col

import spldv_py as sp

FORMULA = "CRIMED ~ INC + HOVAL"


@pytest.fixture(scope="module")
def fits():
    col_old = sp.datasets.load_col_old()
    return {
        "GMM": sp.sbinary_gmm(FORMULA, *col_old, type="twostep"),
        "SEM": sp.sbinary_ris(FORMULA + " | INC", *col_old, model="SEM", likelihood="ep"),
        "Plain": sp.sbinary_ris(FORMULA, *col_old, fixed={"lambda": 0}),
    }


def line(table, label, below=0):
    lines = str(table).splitlines()
    return lines[next(at for at, text in enumerate(lines) if text.startswith(label)) + below]


def numbers(text):
    return [float(word.strip("()*")) for word in text.split() if word.strip("()*")[-1].isdigit()]


def test_each_fit_has_its_estimates_errors_and_measures(fits):
    table = sp.compare_models(fits, digits=6)
    estimates, errors = (numbers(line(table, "INC", below)) for below in (0, 1))
    np.testing.assert_allclose(estimates, [fit.params.INC for fit in fits.values()], atol=1e-6)
    np.testing.assert_allclose(errors, [fit.bse.INC for fit in fits.values()], atol=1e-6)
    assert numbers(line(table, "Observations")) == [49] * 3
    assert numbers(line(table, "AIC")) == pytest.approx([fits["SEM"].aic, fits["Plain"].aic])
    assert line(table, "lambda", 1).endswith("(fixed)")
    assert "nan" not in str(table).lower()


def test_regressors_come_before_the_spatial_parameters(fits):
    text = str(sp.compare_models(fits))
    order = [text.index("\n" + name) for name in ("HOVAL", "lag_INC", "lambda", "rho")]
    assert order == sorted(order)


def test_options(fits):
    assert "*" not in str(sp.compare_models(fits, stars=False))
    assert "AIC" not in str(sp.compare_models([fits["GMM"]]))
    table = sp.compare_models(fits, vce={"GMM": "efficient"}, digits=6)
    expected = fits["GMM"].tidy(vce="efficient").std_error["lambda"]
    assert numbers(line(table, "lambda", 1)) == pytest.approx([expected], abs=1e-6)
    assert "efficient" in line(table, "Standard errors")


def test_headings_stay_text(fits):
    table = sp.compare_models({"<b>R&D_5%": fits["SEM"]})
    assert "&lt;b&gt;R&amp;D_5%" in table.to_html()
    assert r"R\&D\_5\%" in table.to_latex()
    assert r"lag\_INC" in table.to_latex()


def test_a_fit_that_did_not_converge_is_marked(col_old):
    with pytest.warns(sp.ConvergenceWarning):
        fit = sp.sbinary_gmm(FORMULA, *col_old, maxiter=1)
    table = sp.compare_models({"early": fit})
    assert line(table, "Converged").endswith("NO")
    assert "Warning, early: The fit did not converge" in table


def test_bad_input_is_refused(fits):
    for wrong in ({}, fits["GMM"], "GMM"):
        with pytest.raises(sp.InputError, match="by heading"):
            sp.compare_models(wrong)
    with pytest.raises(sp.InputError, match="is a Series"):
        sp.compare_models({"GMM": fits["GMM"].params})
    with pytest.raises(sp.InputError, match="vce for 'SEM'"):
        sp.compare_models(fits, vce="efficient")
    with pytest.raises(sp.InputError, match="'gmm'"):
        sp.compare_models(fits, vce={"gmm": "efficient"})


def test_maketables(fits):
    table = maketables.ETable(list(fits.values()), model_stats=["N", "ll", "aic"])
    source = table.make(type="tex")
    for value in (fits["GMM"].params["lambda"], fits["SEM"].bse["rho"], fits["SEM"].llf):
        assert f"{value:.3f}" in source
    assert "CRIMED" in source


def test_maketables_plug_in_hooks(fits):
    reader, fit = PluginExtractor(), fits["SEM"]
    np.testing.assert_array_equal(reader.coef_table(fit)[["b", "se"]].T, [fit.params, fit.bse])
    assert [reader.stat(fit, key) for key in ("N", "ll", "r2")] == [49, fit.llf, None]
    assert reader.default_stat_keys(fit) == ["N", "ll", "aic", "bic"]
    assert reader.default_stat_keys(fits["GMM"]) == ["N"]
    assert reader.depvar(fit) == "CRIMED"


def test_statsmodels_summary_col(fits):
    info = {"N": lambda fit: str(fit.nobs)}
    table = summary_col(list(fits.values()), model_names=list(fits), stars=True, info_dict=info)
    assert numbers(line(table, "INC")) == [round(fit.params.INC, 4) for fit in fits.values()]
    assert numbers(line(table, "N")) == [49] * 3


@pytest.mark.parametrize(("draws", "marks"), [(200, "**"), (1000, "***")])
def test_a_posterior_earns_only_the_stars_that_its_draws_can_show(draws, marks, col_old):
    sample = sp.simulate.panel(col_old.listw, periods=5, coef=[0, 1])
    fit = sp.sbinary_bayes(
        sample.formula, sample.data, sample.listw, unit="unit", time="time", draws=draws, burn=200
    )
    assert (fit.draws[["x1", "sigma2_unit"]] > 0).all().all()
    table = sp.compare_models([fit])
    assert line(table, "x1").split()[-1].lstrip("0123456789.") == marks
    assert "*" not in line(table, "sigma2_unit")
    effects = fit.impacts()
    assert 200 < len(effects.draws) <= 2000
    assert line(sp.compare_models([effects]), "Direct: x1").count("*") == 2


def test_t_values_and_star_levels(fits):
    fit = fits["GMM"]
    table = sp.compare_models([fit], statistic="t", stars=[0.01, 0.2, 0.05])
    assert 0.05 < fit.pvalues.HOVAL < 0.2 and fit.pvalues.INC < 0.01
    assert [line(table, name).count("*") for name in ("HOVAL", "INC")] == [1, 3]
    assert numbers(line(table, "INC", 1)) == [round(fit.params.INC / fit.bse.INC, 2)]
    assert "t-values in brackets. Significance: *** p < 0.01, ** p < 0.05, * p < 0.2." in table
    assert "Significance: * p < 0.05." in sp.compare_models([fit], stars=[0.05])
    for wrong in ({"stars": [10, 5, 1]}, {"stars": "yes"}, {"statistic": "z"}):
        with pytest.raises(sp.InputError, match=next(iter(wrong))):
            sp.compare_models([fit], **wrong)


def test_impacts_side_by_side(fits):
    effects = {name: fits[name].impacts(type="delta") for name in ("GMM", "Plain")}
    table = sp.compare_models(effects, digits=6)
    for kind in ("direct", "indirect", "total"):
        rows = [getattr(each, kind).loc["INC"] for each in effects.values()]
        shown = numbers(line(table, f"{kind.capitalize()}: INC"))
        assert shown == pytest.approx([row.estimate for row in rows], abs=1e-6)
    errors = [each.total.std_error.INC for each in effects.values()]
    assert numbers(line(table, "Total: INC", 1)) == pytest.approx(errors, abs=1e-6)
    mixed = str(sp.compare_models([effects["GMM"], fits["GMM"]]))
    assert mixed.index("\nlambda") < mixed.index("Direct: HOVAL") < mixed.index("Indirect: INC")
    with pytest.raises(sp.InputError, match=r"Give it to impacts\(\)"):
        sp.compare_models(effects, vce="efficient")


def test_the_table_says_which_outcome_is_one(col_old):
    data, listw = col_old
    data = data.assign(area=np.where(data.CRIMED, "dangerous", "safe"))
    fit = sp.sbinary_gmm("area ~ INC + HOVAL", data, listw)
    for entry in (fit, fit.impacts(type="delta")):
        assert "1 is 'safe'" in line(sp.compare_models([entry]), "Outcome coding")


def test_statsmodels_fits_share_our_rows(col_old):
    data, listw = col_old
    ours = sp.sbinary_ris("CRIMED ~ log(INC) + factor(EW)", data, listw, fixed={"lambda": 0})
    formula, family = "CRIMED ~ np.log(INC) + C(EW)", sm.families.Binomial
    arrays = data.CRIMED.to_numpy(), ours.X.to_numpy()
    plain = [
        smf.probit(formula, data.iloc[::-1]).fit(disp=False),
        smf.glm(formula, data, family=family(sm.families.links.Probit())).fit(),
        sm.Probit(*arrays).fit(disp=False),
    ]
    logit = smf.logit(formula, data).fit(disp=False)
    table = sp.compare_models([*plain, ours, logit], digits=6)
    expected = [ours.params["log(INC)"]] * 4 + [logit.params["np.log(INC)"]]
    assert numbers(line(table, "log(INC)")) == pytest.approx(expected, abs=1e-4)
    assert numbers(line(table, "BIC")) == pytest.approx([ours.bic] * 4 + [logit.bic], abs=1e-4)
    assert numbers(line(table, "Intercept", 1))[-1] == pytest.approx(logit.bse.iloc[0], abs=1e-6)
    assert "np.log" not in table and "x1" not in table


def test_other_statsmodels_objects_are_refused(col_old):
    model = smf.probit(FORMULA, col_old.data)
    for wrong in (model, model.fit(disp=False).get_margeff()):
        with pytest.raises(sp.InputError, match=r"fit\(\) returned"):
            sp.compare_models([wrong])
    for wrong in (smf.ols, smf.glm):
        with pytest.raises(sp.InputError, match="Only a probit or logit"):
            sp.compare_models([wrong(FORMULA, col_old.data).fit()])
