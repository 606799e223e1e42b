"""A fitted system on other regressors, or on other units with their own weights."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from spldv_py.arrays import Ints, Sparse
from spldv_py.effects.new_units import with_fitted_means
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.ids import locate
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.prepare import align_pair_weights
from spldv_py.inputs.system import System


def new_system(fitted: System, newdata: Any, listw: Any, pair_weights: Any) -> System:
    """Treat new data as the fit's data was treated; with nothing new, return ``fitted``."""
    if newdata is None and listw is None and pair_weights is None:
        return fitted
    equations = tuple(
        with_fitted_means(prepare_new(inputs, newdata, listw), inputs)
        for inputs in fitted.equations
    )
    _require_same_rows(equations)
    if listw is None and pair_weights is None:
        pairs = {pair: _carried(W, fitted, equations[0]) for pair, W in fitted.pair_weights.items()}
    else:
        pairs = align_pair_weights(equations, {} if pair_weights is None else pair_weights)
        _require_same_pairs(pairs, fitted.pair_weights)
    return System(equations, pairs, fitted.cross_lags)


def _require_same_rows(equations: tuple[Inputs, ...]) -> None:
    rows, counts = np.unique(np.concatenate([each.rows for each in equations]), return_counts=True)
    if (partly := rows[counts < len(equations)]).size:
        raise InputError(
            f"In rows {listing(equations[0].data.index[partly])} of newdata only some equations "
            "have all their regressors. Fill in the missing values."
        )


def _require_same_pairs(given: Mapping, fitted: Mapping) -> None:
    if set(given) != set(fitted):
        raise InputError(
            f"The fit had pair_weights for {listing(fitted) or 'no term'}, and the prediction has "
            f"them for {listing(given) or 'none'}. Give new weights for the same terms."
        )


def _carried(W: Sparse, fitted: System, new: Inputs) -> Sparse:
    """Give each new period the block of the same fitted one, or that which they all share."""
    old = fitted.equations[0]
    sources: Ints
    offsets: Ints
    if old.panel is None or new.panel is None:
        sources, offsets = np.zeros(1, dtype=np.intp), np.array([0, len(new.y)])
    else:
        sources, offsets = locate(new.panel.periods, old.panel.periods), new.panel.offsets
    if len(fitted.spatial.periods.sizes) == 1:
        sources = np.maximum(sources, 0)
    blocks = []
    for source, (start, stop) in zip(sources, pairwise(offsets), strict=True):
        rows = slice(*fitted.offsets[[source, source + 1]])
        if source < 0 or not old.ids[rows].equals(new.ids[start:stop]):
            raise InputError(
                "newdata has periods or units that the fit's pair_weights do not cover. Pass "
                "pair_weights= with weights for all of its rows."
            )
        blocks.append(W[rows, rows])
    return sparse.csr_array(sparse.block_diag(blocks, format="csr"))
