"""F′DF + diag(τ) against dense algebra, with and without hubs and row weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import knn_weights
from scipy import sparse

from spldv_py.spatial.filter_precision import FilterPrecision
from spldv_py.spatial.polynomial import enlarged, filtered
from spldv_py.spatial.precision import Precision

N, GROUPS = 240, 3


def weights(kind, seed=0):
    rng = np.random.default_rng(seed)
    links = rng.random((N, N)) if kind == "dense" else knn_weights(N, seed=seed).toarray()
    if kind == "hubs":
        links[[3, 77]], links[:, [3, 77]] = rng.random((2, N)), 0.2
    np.fill_diagonal(links, 0)
    return sparse.csr_array(links / links.sum(axis=1, keepdims=True))


def build(model, kind):
    """Return a precision, and its F multiplied out."""
    W = weights(kind)
    terms, outer = {(): sparse.eye_array(N, format="csr"), (0,): -W}, {}
    if model == "one filter":
        return FilterPrecision(W), terms
    if model == "two lags":
        terms[1,] = -weights("nearest", seed=1)
    else:
        outer[1,] = -W
    if model == "some rows seen":
        terms = {key: term[:, np.flatnonzero(np.arange(N) % 3)] for key, term in terms.items()}
    if model == "groups":
        size, level = N + GROUPS, N + np.arange(N) % GROUPS
        terms = {
            (): sparse.eye_array(size, format="csr"),
            (0,): enlarged(-W, size, size),
            (2,): sparse.csr_array((-np.ones(N), (np.arange(N), level)), (size, size)),
        }
        outer[1,] = enlarged(-W, size, size)
    count = 3 if model == "groups" else 2
    return Precision(terms, count, outer=outer), filtered(outer, terms)


def dense(terms, values):
    return sum(np.prod(values[list(key)]) * term.toarray() for key, term in terms.items())


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["nearest", "hubs", "dense"])
@pytest.mark.parametrize("model", ["one filter", "two lags", "some rows seen", "groups"])
def test_everything_that_the_likelihood_asks_matches_dense_algebra(model, kind, weighted):
    (precision, terms), rng = build(model, kind), np.random.default_rng(2)
    values = np.array([0.6, -0.3, 1.5])[: 1 + max(max(key, default=0) for key in terms)]
    F = dense(terms, values)
    slopes = [dense(terms, values + 1e-20j * axis).imag * 1e20 for axis in np.eye(len(values))]
    tau, D = rng.random(F.shape[1]), np.exp(rng.standard_normal(len(F))) if weighted else None
    DF = F if D is None else D[:, None] * F
    covariance = np.linalg.inv(F.T @ DF + np.diag(tau))
    factor = precision.factor(values, tau, D)
    inverse = factor.inverse()

    assert (precision.hubs is not None) == (kind == "hubs")
    assert (len(precision.pattern.entry_row) < len(tau) ** 2 / 4) == (kind != "dense")
    assert factor.logdet == pytest.approx(-np.linalg.slogdet(covariance)[1], abs=1e-9)
    assert_allclose(factor.solve(tau), covariance @ tau, atol=1e-11)
    assert_allclose(inverse.diagonal, covariance.diagonal(), atol=1e-11)
    assert_allclose(inverse.row_variances(), (F @ covariance @ F.T).diagonal(), atol=1e-11)
    products = [DF.T @ slope for slope in slopes]
    if model != "one filter":
        products = [(product + product.T) / 2 for product in products]
    rows = -np.column_stack([(covariance @ product).diagonal() for product in products])
    assert_allclose(inverse.row_traces(), rows, atol=1e-10)
    assert_allclose(inverse.traces(), rows.sum(axis=0), atol=1e-9)
    other = terms[0,]
    expected = (covariance @ DF.T @ other).diagonal()
    assert_allclose(inverse.filtered_diagonal(other), expected, atol=1e-11)


@pytest.mark.parametrize("model", ["one filter", "groups"])
def test_plain_draws_get_the_hubs_in_the_factor(model):
    precision, terms = build(model, "hubs")
    whole, links = precision.for_draws(guided=False)
    values = np.array([0.6] if model == "one filter" else [0.6, -0.3, 1.5])
    F = dense(terms, values)
    assert not links
    assert_allclose(whole.entries(values), whole.pattern.entries_of(F.T @ F), atol=1e-12)
