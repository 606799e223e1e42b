"""How the fixed point of expectation propagation moves with the parameters.

Linearising the moment equations gives the Hessian without a fixed point per parameter. With c the
change in the cavity precisions and g = τμ − ν the sites' slopes, for each direction at once:

    M dμ = dg₀ − f,   f = (κ₃c/2 − gap in the mean)/s
    dτ   = −(κ₃(dμ/s + f) − κ₄c/2 + gap in the variance)/s²
    c    = (O dτ − ds₀)/s²

κ₃ and κ₄ are the tilted cumulants; dg₀ and ds₀ are the direct effects of the parameter. O holds
the squared covariances between different units, of which we keep those on the pattern of the
precision. The rest matter only under very strong dependence, and then along one direction, for
which the caller folds them into ds₀.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.estimators.likelihood.ep import Approximation, Sites, Tilted
from spldv_py.runtime.progress import tick

_MOST_ROUNDS = 40


class Coupling:
    """Multiplication by O, on the pattern of the precision."""

    def __init__(self, state: Approximation) -> None:
        selected = state.inverse.selected
        pattern, squares = selected.pattern, selected.values**2
        squares[pattern.diagonal_entries] = 0
        starts: Ints = pattern.entry_start.astype(np.intc if len(squares) < 2**31 else np.int64)
        self._pattern = pattern
        n = len(pattern.order)
        self._upper: Sparse = sparse.csr_array((squares, pattern.entry_row, starts), (n, n))
        self._lower = self._upper.T

    def __matmul__(self, x: Floats) -> Floats:
        ordered = x.take(self._pattern.order, axis=0)
        product: Floats = self._upper @ ordered + self._lower @ ordered
        return product.take(self._pattern.rank, axis=0)


@dataclass(frozen=True, eq=False)
class Response:
    """Changes per unit (rows) and parameter (columns); a last column closes the present gaps."""

    mean: Floats
    tau: Floats
    cavity_precision: Floats
    slope: Floats

    def predict(self, state: Approximation, step: Floats) -> Sites:
        """Return the sites expected at the fixed point after a step in the parameters."""
        move = np.append(step, 1.0)
        growth = np.clip(self.cavity_precision @ move / state.cavity_precision, -0.5, 1)
        precision = state.cavity_precision * (1 + growth)
        center = state.mean + self.mean @ move + (state.slope + self.slope @ move) / precision
        return Tilted(center, precision, state.target.lower, state.target.upper).sites


def respond(
    state: Approximation, coupling: Coupling, pull: Floats, variance_slope: Floats, tolerance: float
) -> Response:
    """Solve the linearised equations by iteration, to a relative ``tolerance``.

    ``pull`` is dg₀ for each parameter, and ``variance_slope`` is ds₀ for the last; the others
    leave the precision alone.
    """
    tilted, s = state.tilted, state.variance[:, None]
    third = (tilted.skewness * tilted.variance**1.5)[:, None] / s
    fourth = (tilted.kurtosis * tilted.variance**2)[:, None] / s**2
    mean_gap = (tilted.mean - state.mean) / state.variance
    variance_gap = (tilted.variance - state.variance) / state.variance**2

    pull = np.column_stack([pull, np.zeros(len(s))])
    direct = np.zeros_like(pull)
    direct[:, -2] = -variance_slope / state.variance**2
    cavity, share, last = direct, 1.0, np.inf
    for _ in range(_MOST_ROUNDS):
        force = third / 2 * cavity
        force[:, -1] -= mean_gap
        mean = state.factor.solve(pull - force)
        tau = fourth / 2 * cavity - third / s**2 * mean - third / s * force
        tau[:, -1] -= variance_gap
        change = coupling @ tau / s**2 + direct - cavity
        error = _relative_size(change[:, :-1], tau[:, :-1])
        tick(0)
        if error <= tolerance:
            break
        share = share / 2 if error > last else share
        cavity, last = cavity + share * change, error
    return Response(mean, tau, cavity, state.sites.tau[:, None] * mean + force)


def _relative_size(change: Floats, reference: Floats) -> float:
    changes, sizes = (np.einsum("ij,ij->j", x, x) for x in (change, reference))
    return float(np.sqrt((changes / np.maximum(sizes, 1e-300)).max()))
