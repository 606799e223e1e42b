import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles.dense_gmm import DISTRIBUTIONS, jacobian, residual

from spldv_py._kernels.moments import moments
from spldv_py.model.links import LINKS

links = pytest.mark.parametrize("link", ["probit", "logit"])


@links
@given(n=st.sampled_from([0, 1, 7, 255, 256, 257, 700]), k=st.integers(1, 4), p=st.integers(1, 6))
def test_sums_and_jacobian_match_the_dense_formula(link, n, k, p):
    rng = np.random.default_rng([n, k, p])
    y, X, H = rng.integers(2, size=n) * 1.0, rng.normal(size=(n, k)), rng.normal(size=(n, p))
    coef = rng.normal(size=k)

    def dense(at):
        return H.T @ residual(y, X @ at, link)

    sums, slopes, rows = moments(y, X, coef, H, link == "logit")
    assert_allclose(rows[0], X @ coef, atol=1e-13)
    assert_allclose(sums, dense(coef), atol=1e-10)
    assert_allclose(slopes, jacobian(dense, coef), atol=1e-6)


@links
@pytest.mark.parametrize("outcome", [0.0, 1.0])
def test_residuals_and_their_derivatives_hold_far_into_the_tails(link, outcome):
    a = np.linspace(-40, 40, 161)
    y, ones = np.full(len(a), outcome), np.ones((len(a), 1))

    def rows(index):
        return moments(y, index[:, None].copy(), np.ones(1), ones, link == "logit")[2]

    assert_allclose(rows(a)[1], residual(y, a, link), rtol=1e-11, atol=1e-300)
    differences = (rows(a + 1e-5) - rows(a - 1e-5)) / 2e-5
    assert_allclose(rows(a)[2:], differences[1:3], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "shapes", [(4, (5, 2), 2, (5, 3)), (5, (5, 2), 3, (5, 3)), (5, (5, 2), 2, (5, 0))]
)
def test_shapes_that_do_not_conform_are_refused(shapes):
    with pytest.raises(ValueError, match=r"conform|column"):
        moments(*map(np.ones, shapes), False)


@links
def test_links_match_scipy(link):
    ours, law, a = LINKS[link], DISTRIBUTIONS[link], np.linspace(-35, 35, 141)
    assert_allclose(ours.cdf(a), law.cdf(a), rtol=1e-12)
    assert_allclose(ours.log_cdf(a), law.logcdf(a), rtol=1e-12)
    assert_allclose(ours.pdf(a), law.pdf(a), rtol=1e-12)
    assert_allclose(ours.residual(np.zeros(141), a), residual(0, a, link), rtol=1e-11)
    variance = np.exp(2 * law.logpdf(a) - law.logcdf(a) - law.logsf(a))
    assert_allclose(ours.information(a), variance, rtol=1e-11)
    assert ours.noise(np.random.default_rng(0), 100_000).std() == pytest.approx(law.std(), rel=0.02)
