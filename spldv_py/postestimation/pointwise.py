"""Each observation's log-likelihood at a posterior's draws, for WAIC and leave-one-out.

Observations are dependent, so each one's term is given all the others. It is the mass that the
cavity of expectation propagation puts on the outcome. Reweighting the draws by its reciprocal then
leaves that one observation out, as it does for independent ones.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import logsumexp

from spldv_py.arrays import Floats, Ints
from spldv_py.estimators.likelihood.correction import pair_correction
from spldv_py.estimators.likelihood.ep import fixed_point
from spldv_py.estimators.likelihood.ep_likelihood import EPPoint
from spldv_py.model.latent import LatentModel, Target
from spldv_py.model.sites import GaussianSites
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import thread_map

Draw = TypeVar("Draw")

# Each draw costs a factorisation or two, and this many fix WAIC to a fraction of one unit.
DRAWS = 400
# The mismatch of the sites for each latent value. It leaves errors of about 0.001 in a term.
_TOLERANCE = 3e-4


class Pointwise(NamedTuple):
    """The log-likelihoods of one kind of observation."""

    name: str
    values: Floats  # (chains × draws, observations)
    draws: Ints  # which of each chain's draws these are
    axes: Mapping[str, Any]  # the observations' labels, of which a system has two kinds

    def waic(self) -> tuple[Floats, Floats]:
        """Return each observation's WAIC, and its effective number of parameters."""
        penalty = self.values.var(axis=0, ddof=1)
        density = logsumexp(self.values, axis=0) - np.log(len(self.values))
        return -2 * (density - penalty), penalty


def corrected_log_likelihood(model: LatentModel, theta: Floats) -> float:
    """Return that of all the outcomes together."""
    point = EPPoint.at(model, model.working(theta))
    return float(point.settled_value + pair_correction(point).value)


def given_the_others(
    target: Callable[[Draw], Target], typical: Draw, draws: Sequence[Draw], wanted: Ints
) -> Floats:
    """Return the (draws, wanted) log probabilities of outcomes, each given all the others.

    Every draw starts from the sites at the ``typical`` one, which in a large sample need no update.
    """
    require_memory(
        32.0 * len(draws) * len(wanted),
        f"Keeping {len(draws):,} draws of the log-likelihood of {len(wanted):,} outcomes",
        "Compare the models on a part of the sample, with subset=.",
    )
    centre = target(typical)
    size = len(centre.linear)
    sites = fixed_point(centre, GaussianSites(*np.zeros((2, size))), 1e-8 * size).sites

    def terms(draw: Draw) -> Floats:
        return fixed_point(target(draw), sites, _TOLERANCE * size).tilted.log_mass[wanted]

    return np.array(thread_map(terms, draws))
