"""A system's predictions: posterior summaries of each row's indices and probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.ep import fixed_point
from spldv_py.model.latent import Target
from spldv_py.model.links import PROBIT
from spldv_py.model.outcomes import BINARY
from spldv_py.model.sites import GaussianSites
from spldv_py.postestimation.system.model import SystemAtDraw, SystemDraw, SystemModel, evenly
from spldv_py.postestimation.system.probabilities import FEWEST_DRAWS, JointProbabilities
from spldv_py.runtime.memory import require_memory

_SITE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class SystemPrediction:
    """``kind`` is "link", "response" or "joint". ``observed`` holds outcomes to condition on."""

    model: SystemModel
    kind: str
    observed: Floats | None

    def mean(self, draws: Sequence[SystemDraw]) -> Floats:
        """Return the posterior means, with a row for each outcome or pattern of outcomes."""
        draws = self._affordable(draws)
        return np.divide(sum(self.model.each(draws, self._evaluate)), len(draws))

    def table(self, draws: Sequence[SystemDraw]) -> Floats:
        """Return the means, deviations and ends of 95% intervals, as (rows, 4, n)."""
        draws, spatial = self._affordable(draws), self.model.spatial
        require_memory(
            24.0 * len(draws) * (2**spatial.M if self.kind == "joint" else spatial.M) * spatial.n,
            f"Keeping {len(draws):,} draws of every prediction",
            "Use se=False, or predict for fewer periods at a time.",
        )
        values = np.stack(list(self.model.each(draws, self._evaluate)))
        ends = np.quantile(values, [0.025, 0.975], axis=0)
        return np.stack([values.mean(axis=0), values.std(axis=0, ddof=1), *ends], axis=1)

    def _affordable(self, draws: Sequence[SystemDraw]) -> Sequence[SystemDraw]:
        if self.observed is not None:
            return evenly(draws, FEWEST_DRAWS)  # each runs expectation propagation
        M, n = self.model.spatial.M, self.model.spatial.n
        return JointProbabilities.affordable(draws, M, n) if self.kind == "joint" else draws

    def _evaluate(self, solved: SystemAtDraw) -> Floats:
        if self.kind == "joint":
            index = solved.index()
            return JointProbabilities(solved, index).at(index)
        index = solved.index() if self.observed is None else _leave_one_out(solved, self.observed)
        return index if self.kind == "link" else PROBIT.cdf(index)


def latent_target(solved: SystemAtDraw, observed: Floats) -> Target:
    """Return the density of the latent values, outcome by outcome, with the sites of those seen."""
    parameters = solved.draw.parameters
    factor, linear = solved.model.spatial.gaussian(
        parameters.lam, parameters.correlation, solved.own_index
    )
    return Target(factor, linear, BINARY.bounds(observed.ravel()).sites())


def _leave_one_out(solved: SystemAtDraw, observed: Floats) -> Floats:
    """Return the index of each cavity, which holds every outcome but that one of that row."""
    target = latent_target(solved, observed)
    state = fixed_point(target, GaussianSites(*np.zeros((2, observed.size))), _SITE_TOLERANCE)
    return (state.cavity_mean / np.sqrt(state.cavity_variance)).reshape(observed.shape)
