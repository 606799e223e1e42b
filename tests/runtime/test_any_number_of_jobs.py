"""Whole fits give the same bits on one thread and on three, at sizes where threads share work."""

import numpy as np
import pytest
from problems import knn_weights
from scipy.spatial.distance import cdist

import spldv_py as sp
from spldv_py.runtime.threads import using_threads


def inverse_distances(n):
    points = np.random.default_rng(0).random((n, 2))
    W = (cdist(points, points) + np.diag([np.inf] * n)) ** -1.5
    return W / W.sum(axis=1, keepdims=True)


def cross_section(W):
    return sp.simulate.binary(W, coef=[0, 1, -0.5], lam=0.5)


SAMPLES = {
    "map": lambda: cross_section(knn_weights(5200, k=12)),
    "small map": lambda: cross_section(knn_weights(2000)),
    "dense": lambda: cross_section(inverse_distances(560)),
    "panel": lambda: sp.simulate.panel(knn_weights(300), periods=8),
}


@pytest.mark.parametrize(
    ("sample", "estimator", "options"),
    [
        ("map", sp.sbinary_ris, {}),
        ("map", sp.sbinary_gmm, {"type": "twostep"}),
        ("small map", sp.sbinary_ris, {"model": "SARAR", "likelihood": "corrected"}),
        ("dense", sp.sbinary_ris, {}),
        ("dense", sp.sbinary_gmm, {"type": "twostep"}),
        ("panel", sp.sbinary_ris, {"effects": "random", "unit": "unit", "time": "time"}),
    ],
)
def test_estimates_errors_and_impacts_do_not_depend_on_the_threads(sample, estimator, options):
    sample, found = SAMPLES[sample](), []
    for n_jobs in (1, 3):
        fit = estimator(sample.formula, sample.data, sample.listw, n_jobs=n_jobs, **options)
        with using_threads(n_jobs):
            found.append((fit.tidy(), fit.impacts(type="mc").tidy()))
    assert all(one.equals(three) for one, three in zip(*found, strict=True))
