"""Where the search starts in a model of choice, or of selection."""

from collections.abc import Callable

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.estimators.plain import fit_plain
from spldv_py.model.latent import LatentModel
from spldv_py.model.links import PROBIT
from spldv_py.model.outcomes import BINARY, Censored, Outcome
from spldv_py.model.parameters import orthogonalised
from spldv_py.model.stacked import ChoiceModel, StackedModel

# Heckman's two steps ignore the dependence, and can even put a correlation beyond 1.
_FIRST_CORR = 0.5

Alone = Callable[[Floats, Floats, Outcome, int], list[Floats]]
"""From y, Z, the outcome and the set of spatial parameters, to one equation's start by role."""


def stacked_values(
    model: StackedModel, given: Floats, single: Callable[[LatentModel, Floats], Floats]
) -> Floats:
    """Fill the NaNs in θ, where ``single`` does that for a model with one equation."""
    parts = model.parameters

    def alone(y: Floats, Z: Floats, outcome: Outcome, number: int) -> list[Floats]:
        own = LatentModel(y, Z, model.dependence.single, outcome)
        values = np.full(len(own.parameters), np.nan)
        values[own.parameters.spatial] = model.dependence.by_set(given[parts.spatial])[number]
        values = single(own, values)
        return [values[own.parameters[role]] for role in ("coef", "spatial", "outcome")]

    usual = (_of_choice if isinstance(model, ChoiceModel) else _of_selection)(model, alone)
    return parts.join(
        *(block.completed(given[at], usual[at]) for block, at in parts.blocks.items())
    )


def _of_choice(model: StackedModel, alone: Alone) -> Floats:
    """Take the comparisons of each chosen alternative with the others for independent probits."""
    seen, choices, ones = ~np.isnan(model.y), model.y[: model.units], np.ones((model.units, 1))
    Q, triangle = orthogonalised(model.from_rows(model.Z)[seen])
    coef = np.linalg.solve(triangle, fit_plain(np.ones(len(Q)), Q).coef)
    chosen = (np.where(np.isnan(choices), np.nan, choices == j) for j in np.unique(model.y[seen]))
    spatial = np.mean([alone(y, ones, BINARY, 0)[1] for y in chosen], axis=0)
    return model.parameters.join(coef, spatial, model.covariance.start())


def _of_selection(model: StackedModel, alone: Alone) -> Floats:
    """Start each equation on its own, and the correlation from Heckman's (1979) second step."""
    ys, Zs = np.split(model.y, 2), [Z[:, Z.any(axis=0)] for Z in np.split(model.Z, 2)]
    continuous, limits, r = model.outcome.has_scale, np.full(model.units, np.inf), 0.0
    first = alone(ys[0], Zs[0], BINARY, 0)
    second = alone(ys[1], Zs[1], Censored(-limits, limits) if continuous else BINARY, 1)
    if continuous:
        seen = ~np.isnan(ys[1])
        Z = np.column_stack([Zs[1], PROBIT.hazard(Zs[0] @ first[0])])[seen]
        sizes = np.linalg.norm(Z, axis=0)
        r = np.linalg.lstsq(Z / sizes, ys[1][seen])[0][-1] / sizes[-1] / second[2][0]
    sigma, r = second[2] * model.covariance.deviations.unit, np.clip(r, -_FIRST_CORR, _FIRST_CORR)
    return model.parameters.join(first[0], second[0], first[1], second[1], sigma, r)
