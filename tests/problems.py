"""Test problems and reference numbers, built without the package."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

DATA = Path(__file__).parent / "data"


@cache
def reference(name):
    """R's output ("spldv_col_old") or the exact optima ("exact_col_old")."""
    return json.loads((DATA / f"{name}.json").read_text())


def knn_weights(n, k=4, seed=0, uneven=True):
    """Asymmetric, row-standardised weights on the k nearest of n random points."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    neighbours = KDTree(points).query(points, k + 1)[1][:, 1:]
    values = rng.uniform(0.5, 1.5, (n, k)) if uneven else np.ones((n, k))
    values /= values.sum(axis=1, keepdims=True)
    rows = np.repeat(np.arange(n), k)
    W = sparse.csr_array((values.ravel(), (rows, neighbours.ravel())), shape=(n, n))
    # The input layer hands the core sorted rows, and SciPy 1.13 does not sort them here.
    return W.sorted_indices()


def probit_sample(W, lam=0.5, coef=(0.2, 1.0, -0.5), model="SAR", seed=0):
    """A frame with y, x1 and x2 from the spatial probit."""
    rng = np.random.default_rng(seed)
    n = W.shape[0]
    x, noise = rng.standard_normal((n, 2)), rng.standard_normal(n)
    index = coef[0] + x @ coef[1:]
    A = sparse.csc_array(sparse.eye_array(n) - lam * W)
    latent = spsolve(A, index + noise) if model == "SAR" else index + spsolve(A, noise)
    return pd.DataFrame({"y": (latent > 0).astype(int), "x1": x[:, 0], "x2": x[:, 1]})
