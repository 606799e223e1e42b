"""COL.OLD: R's own numbers, and the exact optima of the likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import reference

from spldv_py import sbinary_ris


def cases(source, part):
    return pytest.mark.parametrize("case", reference(source)[part], ids=lambda case: case["name"])


def values(mapping):
    return np.array(list(mapping.values()))


def distance(fit, case, errors):
    return np.abs((fit.params.to_numpy() - values(case["coef"])) / errors).max()


@cases("spldv_col_old", "ris")
def test_the_objective_of_r_at_its_estimates(col_old, case):
    at = {"start": values(case["coef"]), "maxiter": 0}
    fit = sbinary_ris(case["formula"], *col_old, likelihood="spldv", **at, **case["options"])
    assert fit.llf == pytest.approx(case["loglik"], abs=1e-8)
    assert fit.params.tolist() == list(case["coef"].values())


@cases("spldv_col_old", "ris")
def test_the_estimates_of_r(col_old, case):
    fit = sbinary_ris(case["formula"], *col_old, likelihood="spldv", **case["options"])
    errors = np.sqrt(np.diag(case["vcov"]))
    assert fit.converged
    assert distance(fit, case, errors) < 0.005
    assert_allclose(fit.bse, errors, rtol=0.005)


@cases("exact_col_old", "ml")
@pytest.mark.parametrize(
    ("options", "in_errors", "in_llf"), [({}, 0.06, 0.05), ({"R": 20_000}, 0.02, 0.01)]
)
def test_the_exact_optimum(col_old, case, options, in_errors, in_llf):
    fit = sbinary_ris(case["formula"], *col_old, **case["options"], **options)
    assert fit.converged
    assert list(fit.params.index) == list(case["coef"])
    assert distance(fit, case, values(case["se"])) < in_errors
    assert_allclose(fit.bse, values(case["se"]), rtol=0.08 if fit.model.kind == "SEM" else 0.05)
    assert fit.llf == pytest.approx(case["loglik"], abs=in_llf)


@cases("exact_col_old", "ml")
def test_the_maximum_of_the_ep_likelihood(col_old, case):
    fit = sbinary_ris(case["formula"], *col_old, likelihood="ep", **case["options"])
    assert fit.llf == pytest.approx(case["ep_loglik"], abs=1e-3)
    assert fit.llf_se == 0


@pytest.mark.parametrize("varcov", ["invsigma", "sigma"])
def test_textbook_draws_reach_the_same_optimum(col_old, varcov):
    case = reference("exact_col_old")["ml"][0]
    fit = sbinary_ris(case["formula"], *col_old, likelihood="ghk", varcov=varcov)
    assert distance(fit, case, values(case["se"])) < 0.06
    assert fit.llf == pytest.approx(case["loglik"], abs=0.05)
