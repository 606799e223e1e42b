"""Where a search for the maximum starts, and where else a maximum may lie."""

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.estimators.likelihood.stacked_start import stacked_values
from spldv_py.estimators.plain import fit_plain, lag_correlation
from spldv_py.model.latent import LatentModel
from spldv_py.model.parameters import orthogonalised
from spldv_py.model.stacked import StackedModel
from spldv_py.spatial.regions import compact_tenth
from spldv_py.spatial.spectrum import link_sums

# Weights are concentrated if a few units receive most of them. This is the mean squared column sum
# over the mean squared row sum, which is about 1.1 for nearest neighbours.
_CONCENTRATED = 2.5
# A sign is beyond doubt at this z-score, which takes at least 64 units that vouch for it.
_CLEAR_SIGN = 8.0
# A spatial parameter whose standard error is this share of its scale may have another maximum.
_LOOSE = 0.3
_MOST_LINKS_IF_LOOSE = 100_000
# A search starts no nearer to an edge than this, if it can.
_ROOMY = 0.97
_PILOT_FROM = 8000
# The least mean square, in a pilot's rows, of any regressor that has a mean square of 1 overall.
_LEAST_SPREAD = 0.05


def starting_values(model: LatentModel, given: Floats) -> Floats:
    """Fill the NaNs in θ from a fit that ignores dependence, and the correlation of y with Wy."""
    if not np.isnan(given).any():
        return given
    if isinstance(model, StackedModel):
        return stacked_values(model, given, starting_values)
    parts, seen = model.parameters, ~np.isnan(model.y)
    scores = model.outcome.empirical(model.y)
    scores = np.where(seen, scores, np.mean(scores[seen]))
    spatial = _spatial_start(model, scores, given[parts.spatial])
    fits, usual = _Regressions(model, spatial), np.zeros(len(parts))
    coef, own = model.outcome.among(np.flatnonzero(seen)).start(model.y[seen], fits)
    usual[parts.coef], usual[parts.outcome] = np.linalg.solve(fits.triangle, coef), own
    for part in model.parts:
        usual[parts.positions(part.blocks)] = part.start()
    if model.outcome.has_scale:
        usual[parts.variances] *= model.outcome.scale(own) ** 2
    else:
        # A fit without effects takes their variance for part of the error's, which is 1.
        usual[np.r_[parts.coef, parts.outcome]] *= np.sqrt(1 + usual[parts.variances].sum())
    usual[parts.spatial] = spatial
    usual = model.started(usual, given)
    theta = parts.join(*(each.completed(given[at], usual[at]) for each, at in parts.blocks.items()))
    # Given values may leave less room inside an edge than the usual ones take.
    moved, inside = parts.edges.any(axis=0) & np.isnan(given), parts.edges @ np.nan_to_num(given)
    while (parts.edges @ theta > np.maximum(_ROOMY, (1 + inside) / 2)).any():
        theta[moved] /= 2
    while parts.reach(theta) >= 1 and theta[moved].any():
        theta[moved] /= 2
    return theta


class _Regressions:
    """Quick fits to the rows seen, on orthogonal regressors, with the spatial parameters given."""

    def __init__(self, model: LatentModel, spatial: Floats) -> None:
        self._model, self._spatial, self._seen = model, spatial, ~np.isnan(model.y)
        whole = self._seen.all()
        self.Q, self.triangle = (
            model.coefficients.basis if whole else orthogonalised(model.Z[self._seen])
        )

    def probit(self, y: Floats) -> Floats:
        return fit_plain(y, self.Q).coef

    def smoothed(self, values: Floats, weights: Floats) -> Floats:
        weighted = self.Q.T * weights
        return self.Q @ np.linalg.lstsq(weighted @ self.Q, weighted @ values)[0]

    def least_squares(self, latent: Floats) -> tuple[Floats, Floats]:
        filled = np.full(self._model.n, latent.mean())
        filled[self._seen] = latent
        response = self._model.dependence.lag_filter(self._spatial, filled)[self._seen]
        coef = response @ self.Q / len(self.Q)
        return coef, response - self.Q @ coef


def _spatial_start(model: LatentModel, scores: Floats, given: Floats) -> Floats:
    dependence = model.dependence
    correlations = [lag_correlation(scores, each.W) for each in dependence.filters]
    usual = np.clip(correlations, -0.85, 0.85) * dependence.scales / len(given)
    values = np.where(np.isnan(given), usual, given)
    return values if dependence.admits(values) else np.nan_to_num(given)


def pilot_rows(model: LatentModel) -> Ints | None:
    """Choose a compact tenth of a large map, whose fit starts the search near its end."""
    W = model.dependence.filters[0].W
    if model.n < _PILOT_FROM or is_concentrated(W):
        return None
    # Rows that share an effect or a past go together.
    level = model.effects[0].level if model.effects else None
    level = model.dynamics.timeline.run if model.dynamics else level
    if level is not None:
        D = sparse.eye_array(level.max() + 1, format="csr")[level]
        W = sparse.csr_array(D.T @ abs(W) @ D)
    chosen = compact_tenth(W)
    rows = np.flatnonzero(chosen if level is None else chosen[level])
    # A region that lacks a category or a dummy's ones says nothing of their parameters.
    seen, own = rows[~np.isnan(model.y[rows])], model.outcome.categories or range(2)
    if len(np.unique(model.y[seen])) < len(own) or len(seen) < 20 * len(model.parameters):
        return None
    Q = model.coefficients.basis[0][seen]
    return rows if np.linalg.eigvalsh(Q.T @ Q / len(Q))[0] > _LEAST_SPREAD else None


def rival_starts(model: LatentModel, theta: Floats, errors: Floats) -> list[Floats]:
    """Return values of φ from which a search may find another maximum.

    A lag and an error can nearly trade places. And where many units share a few neighbours, their
    outcomes agree under either sign of the parameter.
    """
    dependence, spatial = model.dependence, model.parameters.spatial
    values, scales, free = theta[spatial], dependence.scales, model.free[spatial]
    rivals = []
    if dependence.kind == "SARAR" and free[0] and free[-1]:
        swapped = values / scales
        swapped[[0, -1]] = np.clip(swapped[[-1, 0]], -0.95, 0.95)
        rivals.append(swapped * scales)
    for j in np.flatnonzero(free):
        W = dependence.filters[j].W
        loose = errors[spatial][j] > _LOOSE * scales[j] and W.nnz < _MOST_LINKS_IF_LOOSE
        if (loose and len(values) == 1) or is_concentrated(W):
            signs = (-1, 1) if abs(values[j]) < 0.2 * scales[j] else (-np.sign(values[j]),)
            if len(signs) == 1 and clear_sign(model) == np.sign(values[j]):
                continue
            rivals += [
                np.where(np.arange(len(values)) == j, 0.6 * s * scales, values) for s in signs
            ]
    starts, given = [], np.where(model.free, np.nan, theta)
    for each in filter(dependence.admits, rivals):
        given[spatial] = each
        starts.append(model.working(starting_values(model, given)))
    return starts


def is_concentrated(W: Sparse) -> bool:
    """Say whether a few units receive most of the weight."""
    given, received = link_sums(W)
    return bool(received @ received > _CONCENTRATED * (given @ given))


def clear_sign(model: LatentModel) -> float:
    """Return the sign of a model's one spatial parameter if it is beyond doubt, and else zero.

    Each unit votes by how its residual agrees with those of the units that it influences. A hub
    counts as one unit, so a few hubs settle nothing. Nor does a vote that other terms may explain.
    """
    if model.parts or (spatial := model.dependence.only) is None:
        return 0.0
    seen, residuals = ~np.isnan(model.y), np.zeros(model.n)
    scores, Q = model.outcome.empirical(model.y)[seen], model.coefficients.basis[0][seen]
    residuals[seen] = scores - scores.mean()
    residuals[seen] -= Q @ np.linalg.lstsq(Q, residuals[seen])[0]
    given, received = link_sums(spatial.W)
    votes = residuals * (residuals @ spatial.W) / np.maximum(received, given.mean())
    return float(np.sign(votes.sum()) * (abs(votes.sum()) > _CLEAR_SIGN * np.linalg.norm(votes)))
