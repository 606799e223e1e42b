"""What a lasting change in the scale does to the variance of y*, under latent dynamics.

The errors of k periods ago reach y* through Gₖ = (BC)ᵏBR⁻¹. With d = exp(2Sγ), they supply the
variance (Gₖ ∘ Gₖ)d. Each error's share of a row's variance is found at the estimate alone, since it
takes a solve for every unit.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Sparse
from spldv_py.model.terms.dynamics import Rates
from spldv_py.postestimation.single.model import IndexModel, Rescaling
from spldv_py.postestimation.single.reduced_form import unit_columns

# A smaller share of a variance is dropped, which keeps the shares sparse and ends the long run.
_NEGLIGIBLE = 1e-10


class SharedErrors(NamedTuple):
    """Does what `ScaledErrors` does, given the `variance_shares`."""

    shares: Callable[[], Sparse]
    gamma: Floats

    def growth(self, rescaling: Rescaling) -> Floats:
        """Return the (2, n) relative change in s², as all rows change and as each does alone."""
        own, shares = rescaling.growth(self.gamma), self.shares()
        return np.stack([shares @ own, shares.diagonal() * own])


def variance_shares(
    model: IndexModel, theta: Floats, B: Callable[[Floats], Floats], sd: Floats, horizon: float
) -> Sparse:
    """Return the share of row i's variance at this horizon that unit j's new errors supply.

    ``sd`` is the fitted deviation of y* over σ. What it holds of earlier errors dies away.
    """
    line, parts, n, error = model.inputs.timeline, model.parameters, len(sd), model.dependence.error
    assert line is not None and model.S is not None
    rates, deviations = Rates(*theta[parts["dynamics"]]), np.exp(model.S @ theta[parts["scale"]])
    filtered = error.at(theta[parts.spatial][-1]).times if error else np.asarray

    def supplied(errors: Floats) -> Iterator[Floats]:
        moved = B(filtered(errors * deviations[:, None]))
        while True:
            yield np.square(moved / sd[:, None])
            moved = B(rates.persistence * moved + rates.diffusion * line.W @ moved)

    shares, (now, before, beyond) = sparse.csr_array((n, n)), np.zeros((3, n))
    for units, source in unit_columns([line.W, *(x.W for x in model.dependence.filters)], n, 6):
        total = np.zeros(units.shape)
        for k, part in enumerate(supplied(units)):
            now += part.sum(axis=1) * (k == 0)
            before += part.sum(axis=1) * (k == 1)
            if k > horizon or part.max() < _NEGLIGIBLE:
                beyond += part.sum(axis=1)
                break
            total += part
        rows, columns = np.nonzero(total > _NEGLIGIBLE)
        block = sparse.csr_array((total[rows, columns], (rows, source[rows, columns])), (n, n))
        shares = shares + block
    earlier = (1 - now) * beyond / before.clip(1e-300)
    return sparse.csr_array(sparse.diags_array(1 / (shares.sum(axis=1) + earlier)) @ shares)
