"""A start for λ in a large sample, found on a tenth of the map while the whole is analysed."""

import math
from functools import partial

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError
from spldv_py.estimators.gmm.estimate import GMMSettings
from spldv_py.estimators.gmm.instruments import OrthogonalCoordinates
from spldv_py.estimators.gmm.reduced_form import StandardisedIndex
from spldv_py.estimators.gmm.search import GMMObjective, ProfileSearch, Stop
from spldv_py.runtime.threads import side_by_side
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.regions import compact_tenth

_PILOT_FROM = 100_000
# The pilot stops within about a standard error of its own minimum.
_MOST_STEPS, _TOLERANCE = 10, 1.0
# It counts only if that error is under about this share of a large λ.
_LARGEST_ERROR = 0.03


def piloted(
    y: Floats,
    coordinates: OrthogonalCoordinates,
    spatial: SpatialFilter,
    settings: GMMSettings,
    start: Floats,
) -> Floats:
    """Return a guess at θ with the pilot's λ, if there is one that can be trusted."""
    searches = coordinates.free_lambda and settings.maxiter and settings.pw is None
    if not searches or spatial.n < _PILOT_FROM or coordinates.instruments.seen is not None:
        return start
    coef, lam = coordinates.from_params(start)
    pilot = partial(_on_tenth, y, coordinates, spatial, settings, coef, lam)
    found = side_by_side(lambda: spatial.precision, pilot)[1]
    return start if found is None else coordinates.to_params(coef, found)


def _on_tenth(
    y: Floats,
    coordinates: OrthogonalCoordinates,
    spatial: SpatialFilter,
    settings: GMMSettings,
    coef: Floats,
    lam: float,
) -> float | None:
    rows = np.flatnonzero(compact_tenth(spatial.W))
    part = SpatialFilter(spatial.W[rows][:, rows], simulated=False)
    form = StandardisedIndex(part, coordinates.regressors[rows])
    Q = coordinates.instruments.Q[rows]
    # On this scale the objective is about chi-squared, so its curvature is about λ's information.
    root = np.eye(Q.shape[1]) / math.sqrt(len(rows))
    objective = GMMObjective(y[rows], Q, form, settings.link, root, coordinates.free_coefs)
    search = ProfileSearch(objective, True, True, _MOST_STEPS, _TOLERANCE, lambda *_: None)
    try:
        result = search.run(objective.at(form.node(lam), coef))
    except EstimationError:
        return None
    if result.stop is not Stop.CONVERGED or not spatial.admits(1.02 * result.point.lam):
        return None
    information = objective.tangent(result.point, math.inf).curvature
    return result.point.lam if information * (_LARGEST_ERROR * form.unit) ** 2 > 1 else None
