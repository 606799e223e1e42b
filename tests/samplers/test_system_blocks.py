"""The blocks in which a system's latent values move are independent, given the rest."""

from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles.system import dense_filter
from scipy import sparse

from spldv_py.samplers.system.lags import SystemLags
from spldv_py.spatial.system_filter import SystemFilter


@settings(max_examples=12, deadline=None, derandomize=True)
@given(n=st.integers(5, 90), seed=st.integers(0, 99), hub=st.booleans(), cross=st.booleans())
def test_the_precision_is_diagonal_within_a_block(n, seed, hub, cross):
    rng, terms = np.random.default_rng(seed), {}
    for pair in np.ndindex(2, 2) if cross else [(0, 0), (1, 1)]:
        links = (rng.random((n, n)) < 1 / n) + np.roll(np.eye(n), 1, axis=1)
        links[0] += hub  # past 64 neighbours, it uses up the colours
        np.fill_diagonal(links, 0)
        terms[pair] = links / links.sum(axis=1, keepdims=True)
    weights = {pair: sparse.csr_array(W) for pair, W in terms.items()}
    lags = SystemLags.of(SystemFilter(weights, np.array([0, n])))
    S = abs(dense_filter(terms, np.full((2, 2), 0.3)))
    precision = S.T @ np.kron(np.ones((2, 2)), np.eye(n)) @ S
    assert sorted(lags.visit) == list(range(n))
    for first, last in pairwise(lags.block_start):
        for rows in (lags.visit[first:last], n + lags.visit[first:last]):
            assert np.count_nonzero(precision[np.ix_(rows, rows)]) == len(rows)
    assert hub or n < 40 or len(lags.block_start) < n
