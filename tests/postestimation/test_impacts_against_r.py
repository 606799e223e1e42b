import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import reference

import spldv_py

R = reference("spldv_col_old")
CASES = [
    pytest.param(estimator, case, id=f"{estimator}-{case['name']}")
    for estimator in ("gmm", "lgmm", "ris")
    for case in R[estimator]
    if "impacts" in case
]


def held_at(estimator, case, col_old):
    data = col_old.data.assign(CRIMED=col_old.data["CRIME"] > 35)
    given = (case["formula"], data, col_old.listw)
    held = {"start": list(case["coef"].values()), "maxiter": 0}
    if estimator == "ris":
        return spldv_py.sbinary_ris(*given, likelihood="spldv", **held)
    link = case["options"].get("link", "logit" if estimator == "lgmm" else "probit")
    return spldv_py.sbinary_gmm(*given, link=link, **held)


@pytest.mark.parametrize(("estimator", "case"), CASES)
def test_delta_method_gives_the_numbers_of_r(estimator, case, col_old):
    fit = held_at(estimator, case, col_old)
    vcov = np.array(case.get("vcov") or case["vcov_robust"])
    for asked in case["impacts"]:
        effects = spldv_py.impacts(fit, type="delta", vcov=vcov, **asked["options"])
        for kind, wanted in asked["effects"].items():
            table = getattr(effects, kind)
            assert list(table.index) == list(wanted["estimate"])
            assert_allclose(table["estimate"], list(wanted["estimate"].values()), rtol=1e-8)
            assert_allclose(table["std_error"], list(wanted["se"].values()), rtol=1e-6)


def test_the_fitted_linearized_gmm_gives_the_impacts_of_r(col_old):
    case = next(case for case in R["lgmm"] if case["name"] == "default")
    fit = spldv_py.sbinary_lgmm("CRIME > 35 ~ INC + HOVAL", *col_old)
    wanted = case["impacts"][0]["effects"]["indirect"]
    table = fit.impacts(type="delta").indirect
    assert_allclose(table["estimate"], list(wanted["estimate"].values()), rtol=1e-3)
    assert_allclose(table["std_error"], list(wanted["se"].values()), rtol=1e-3)
