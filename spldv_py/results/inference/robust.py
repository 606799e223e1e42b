"""Which rows' scores may be correlated under ``vce="spatial"``, and when too many are."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Ints
from spldv_py.errors import InputError, listing
from spldv_py.estimators.likelihood.sandwich import ScoreKernel
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.scope import aligned
from spldv_py.inputs.tables import find_column
from spldv_py.model.latent import LatentModel

# The scores sum to zero, so their variance rests on the pairs of rows that are left out. These are
# the largest shares of all pairs that clusters may join, alone and together with neighbours.
_MOST_CLUSTERED, _MOST_PAIRED = 0.199, 0.4
# By default the radius is 2 only up to this share, and so many paths of two links from each unit.
_MOST_BY_DEFAULT, _MOST_PATHS = 0.2, 1000
_OTHERWISE = 'or use vce="bootstrap", which trusts the model'


def score_kernels(
    inputs: Inputs, model: LatentModel, cluster: Any, radius: int | None
) -> list[ScoreKernel]:
    """Pair a unit's rows, a cluster's, and the units within each number of links up to ``radius``.

    An omitted smooth regressor reaches beyond the neighbours, so the default is 2 if it can be.
    """
    unit = inputs.panel.unit if inputs.panel else np.arange(len(inputs.y))
    codes = _clusters(unit, model, None if cluster is None else _codes(inputs, cluster))
    sizes = np.bincount(unit if codes is None else codes) / len(unit)
    if sizes @ sizes > _MOST_CLUSTERED:
        raise InputError(
            f'vce="spatial" needs more than five clusters of like size, and there are '
            f"{len(sizes):,}, of which the largest has {sizes.max():.0%} of the rows. Without "
            f"cluster= they are the units, or the coarsest groups. Use finer ones, {_OTHERWISE}."
        )
    within = partial(ScoreKernel.of, [each.W for each in model.dependence.filters], unit, codes)
    kernels = [within(0 if radius == 0 else 1)]
    if radius is None and kernels[0].paths <= _MOST_PATHS:
        kernels += [wider] if (wider := within(2)).share <= _MOST_BY_DEFAULT else []
    for links in range(2, (radius or 0) + 1):
        if kernels[-1].share > _MOST_PAIRED or (wider := within(links)).share == kernels[-1].share:
            break
        kernels.append(wider)
    if (share := kernels[-1].share) > _MOST_PAIRED:
        raise InputError(
            f"With radius={radius or 1}, at least {share:.0%} of all pairs of rows count as "
            'correlated, which leaves too few others for vce="spatial". Use a smaller radius, '
            f"finer clusters or weights with fewer neighbours, {_OTHERWISE}."
        )
    return kernels


def _clusters(unit: Ints, model: LatentModel, given: Ints | None) -> Ints | None:
    """Return clusters that leave every effect whole: those given, or else the coarsest grouping."""
    if not model.effects:
        return given
    levels = {"the units": unit, **{f"the effects of {x.name}": x.level for x in model.effects}}
    codes = min(levels.values(), key=np.max) if given is None else given
    if split := [name for name, level in levels.items() if not _nests(level, codes)]:
        if given is not None:
            raise InputError(
                f"cluster splits {listing(split)}, whose rows are correlated. Give clusters that "
                "hold each of them whole, or leave cluster out."
            )
        raise InputError(
            'vce="spatial" needs clusters that leave every effect whole, and with crossed groups '
            f"or period shocks there are none: the coarsest grouping splits {listing(split)}. Put "
            f"dummies in the formula in place of one grouping, {_OTHERWISE}."
        )
    return None if codes is unit else codes


def _nests(level: Ints, cluster: Ints) -> bool:
    one_each = np.empty(level.max() + 1, cluster.dtype)
    one_each[level] = cluster
    return bool((one_each[level] == cluster).all())


def _codes(inputs: Inputs, cluster: Any) -> Ints:
    """Read a column's name, or a label for each row of the data."""
    if np.ndim(cluster) == 0 or isinstance(cluster, tuple):
        labels = find_column(inputs.data, cluster).iloc[inputs.rows]
    elif np.shape(cluster) == (len(inputs.data),):
        labels = aligned("cluster", cluster, inputs.data).iloc[inputs.rows]
    else:
        raise InputError(
            f"cluster has the shape {np.shape(cluster)}, and the data has {len(inputs.data):,} "
            "rows. Give the name of one column, or a label for each of those rows."
        )
    codes = pd.factorize(labels)[0]
    if codes.min() < 0:
        raise InputError(
            f"cluster is missing in rows {listing(labels.index[codes < 0])}. Give every row one."
        )
    return codes
