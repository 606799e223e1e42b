import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from oracles.latent import Sample
from problems import knn_weights, probit_sample, reference
from scipy import stats

import spldv_py as sp
from spldv_py.errors import EstimateWarning

W = knn_weights(150)
DATA = probit_sample(W)
INDEPENDENT = {"lambda": 0}


def ris(formula="y ~ x1 + x2", data=DATA, listw=W, likelihood="ep", **options):
    return sp.sbinary_ris(formula, data, listw, likelihood=likelihood, **options)


def test_without_dependence_it_is_the_plain_probits_test():
    small, large = (smf.probit(f, DATA).fit(disp=False) for f in ("y ~ x1", "y ~ x1 + x2"))
    test = sp.lr_test(ris("y ~ x1", fixed=INDEPENDENT), ris(fixed=INDEPENDENT))
    expected = 2 * (large.llf - small.llf)
    assert (test.statistic, test.df) == pytest.approx((expected, 1))
    assert test.p_value == pytest.approx(stats.chi2.sf(expected, 1))


@pytest.mark.parametrize("held", [{}, {"lag_x": -0.4}, {"lag_x": -0.4, "lambda": 0.5}])
def test_a_variance_on_its_boundary_gives_a_mixture_of_two_chi_squares(held):
    sample = Sample("binary", "SAR", 30, 3)
    test = sp.lr_test(
        sample.fit(likelihood="ep", effects=None, fixed=held), sample.fit(likelihood="ep")
    )
    fewer = stats.chi2.sf(test.statistic, len(held)) if held else 0
    assert test.df == len(held) + 1
    assert test.p_value == pytest.approx((stats.chi2.sf(test.statistic, test.df) + fewer) / 2)
    assert test.p_value > 1e-4


def test_agrees_with_the_exact_likelihoods_on_col_old(col_old):
    sar, sdm = reference("exact_col_old")["ml"][:2]
    test = sp.lr_test(*(sp.sbinary_ris(case["formula"], *col_old) for case in (sar, sdm)))
    assert test.df == 2
    assert test.statistic == pytest.approx(2 * (sdm["loglik"] - sar["loglik"]), abs=0.2)


@pytest.mark.parametrize(
    ("restricted", "full", "df"),
    [
        ({"fixed": INDEPENDENT}, {"model": "SEM"}, 1),
        ({"fixed": INDEPENDENT, "listw": knn_weights(150, seed=1)}, {"likelihood": "guided"}, 1),
        ({"fixed": {"lambda": 0.3, "x2": -0.4}}, {}, 2),
        ({"formula": "y ~ I(x1 - x2)"}, {}, 1),
        ({"model": "SEM"}, {"formula": "y ~ x1 + x2 | x1 + x2"}, 2),
        ({"formula": "y ~ x1", "fixed": {"x1": 1}}, {"fixed": {"x1": 1}}, 1),
    ],
)
def test_every_way_of_being_nested_is_accepted(restricted, full, df):
    small, large = ris(**restricted), ris(**full)
    test = sp.lr_test(small, large)
    assert (test.df, test.statistic) == pytest.approx((df, 2 * (large.llf - small.llf)))


@pytest.mark.parametrize(
    ("restricted", "full", "cause"),
    [
        ({}, {"formula": "y ~ x1"}, "smaller model first"),
        ({}, {"model": "SEM"}, "smaller model first"),
        ({"formula": "y ~ I(x1^3)"}, {}, "cannot reproduce I"),
        ({"formula": "y ~ x1"}, {"model": "SEM"}, "no spatial lag model"),
        ({"formula": "y ~ x1", "model": "SEM"}, {}, "the spatial lag of x1"),
        ({"formula": "y ~ x1"}, {"formula": "y ~ x1 * x2", "fixed": INDEPENDENT}, "fixes lambda"),
        ({"formula": "y ~ x1"}, {"formula": "y ~ x1 * x2", "fixed": {"x2": 1}}, "fixed coef"),
        ({"formula": "y ~ x1", "subset": np.arange(150) > 0}, {}, "149 observations"),
        ({"formula": "I(1 - y) ~ x1"}, {}, "response"),
        ({"formula": "y ~ x1", "listw": knn_weights(150, k=5)}, {}, "different weights"),
        ({"formula": "y ~ x1", "likelihood": "spldv"}, {}, "differently"),
    ],
)
def test_fits_that_are_not_comparable_are_refused(restricted, full, cause):
    small, large = ris(**restricted), ris(**full)
    with pytest.raises(sp.InputError, match=cause):
        sp.lr_test(small, large)


def test_a_fit_without_a_maximised_likelihood_is_refused():
    with pytest.raises(sp.InputError, match="wald_test"):
        sp.lr_test(sp.sbinary_gmm("y ~ x1", DATA, W), ris())
    with pytest.raises(sp.InputError, match="did not converge"):
        sp.lr_test(ris("y ~ x1"), ris(maxiter=0))
    with pytest.raises(sp.InputError, match="is a float"):
        sp.lr_test(-70.0, ris())


def test_rs_objective_warns(col_old):
    fits = [ris(f"CRIMED ~ {x}", *col_old, "spldv") for x in ("INC", "INC + HOVAL")]
    with pytest.warns(EstimateWarning, match="not the likelihood"):
        sp.lr_test(*fits)


@pytest.mark.filterwarnings("ignore:The importance weights")
def test_a_noisy_simulation_warns():
    small, large = ris(fixed=INDEPENDENT), ris(likelihood="ghk", R=20)
    with pytest.warns(EstimateWarning, match="simulation error"):
        sp.lr_test(small, large)


def probit(formula="y ~ x1 + x2", data=DATA, **options):
    return smf.probit(formula, data, **options).fit(disp=False)


def test_a_statsmodels_probit_is_our_model_without_dependence():
    full = ris()
    expected = sp.lr_test(ris("y ~ x1", fixed=INDEPENDENT), full)
    family = sm.families.Binomial(sm.families.links.Probit())
    for plain in (
        probit("y ~ x1"),
        probit("y ~ x1", DATA.sample(frac=1, random_state=0)),
        smf.glm("y ~ x1", DATA, family=family).fit(),
        sm.Probit(DATA.y.to_numpy(), sm.add_constant(DATA.x1.to_numpy())).fit(disp=False),
    ):
        test = sp.lr_test(plain, full)
        assert (test.statistic, test.df) == pytest.approx((expected.statistic, 2))
    assert sp.lr_test(probit("y ~ x1", offset=DATA.x2), ris(fixed={"x2": 1})).df == 1


def test_two_statsmodels_logits():
    small, large = (smf.logit(f, DATA).fit(disp=False) for f in ("y ~ 1", "y ~ x1 + x2"))
    assert sp.lr_test(small, large).p_value == pytest.approx(large.llr_pvalue, rel=1e-4)


def test_statsmodels_fits_that_are_not_nested_are_refused():
    full, model = ris(), smf.probit("y ~ x1 + x2", DATA)
    weighted = smf.glm("y ~ x1", DATA, family=sm.families.Binomial(), var_weights=DATA.x1**2)
    for plain, cause in [
        (smf.logit("y ~ x1", DATA).fit(disp=False), "is a logit"),
        (probit("y ~ I(x1 ** 3)"), "cannot reproduce I"),
        (probit(data=DATA[1:]), "149 observations"),
        (probit(data=DATA.assign(y=1 - DATA.y)), "response"),
        (probit("y ~ x1 * x2"), "smaller model first"),
        (model.fit_constrained("x1 = 0", disp=False), "constraints"),
        (model.fit_regularized(alpha=1, disp=False), "penalty"),
        (weighted.fit(), "case weights"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            sp.lr_test(plain, full)
    with pytest.raises(sp.InputError, match="fixes lambda"):
        sp.lr_test(probit("y ~ x1"), ris(fixed={"lambda": 0.3}))
    with pytest.raises(sp.InputError, match="smaller model first"):
        sp.lr_test(full, probit())
