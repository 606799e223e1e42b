"""Survival curves for profiles: values of the variables that a unit and its neighbours keep."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.baseline import Baseline
from spldv_py.inputs.tables import find_column
from spldv_py.postestimation.duration.hazards import normal_nodes
from spldv_py.runtime.progress import tick
from spldv_py.samplers.duration.model import hazard_of


def profile_designs(inputs: Inputs, baseline: Baseline, profiles: pd.DataFrame) -> Iterator[Floats]:
    """Yield each profile's regressors in every period, with the baseline's indicators last.

    A column named like a lagged regressor, or ``lag_adopted``, sets it.
    """
    assert inputs.panel is not None
    regressors, panel, time = inputs.regressors, inputs.panel, inputs.origin.options.time
    _check_profiles(inputs, baseline, profiles)
    X, first = regressors.evaluate(profiles.reset_index(drop=True)), panel.offsets[:-1]
    usual = np.add.reduceat(inputs.Z, first) / np.diff(panel.offsets)[:, None]
    row_sum = regressors.lag_weights.sum(axis=1).mean()
    calendar = pd.DataFrame({time: find_column(inputs.data, time).array[inputs.rows[first]]})
    each_period = replace(panel, unit=panel.unit[first], period=panel.period[first])
    for k, own in enumerate(X):
        Z = usual.copy()
        Z[:, : regressors.columns] = np.append(
            own[: regressors.width], row_sum * own[regressors.lagged]
        )
        for column in range(regressors.width, len(inputs.names)):
            if inputs.names[column] in profiles:
                Z[:, column] = pd.to_numeric(profiles[inputs.names[column]], "coerce").iloc[k]
        if not np.isfinite(Z).all():
            raise InputError(
                f"The profile {profiles.index[k]} has a missing value, or one at which the formula "
                "is not finite. Give each variable a value."
            )
        if baseline.region is not None:
            calendar[baseline.region] = profiles[baseline.region].iloc[k]
        rows = replace(inputs, data=calendar, rows=np.arange(len(first)), panel=each_period)
        yield np.hstack([Z, baseline.indicators(rows)])


def _check_profiles(inputs: Inputs, baseline: Baseline, profiles: pd.DataFrame) -> None:
    needed = [*inputs.regressors.variables, *([] if baseline.region is None else [baseline.region])]
    if (missing := [name for name in needed if name not in profiles]) or not len(profiles):
        raise InputError(
            f"newdata has no {listing(missing) or 'rows'}. Give a row for each profile, with a "
            f"value of {listing(needed, 30)}."
        )
    unit, time = inputs.origin.options.unit, inputs.origin.options.time
    if unit in profiles and time in profiles and profiles[unit].duplicated().any():
        raise InputError(
            "newdata is a panel, and survival() takes one row for each profile, whose values last "
            f"through every period. Leave out the column {time}, or use predict() for a panel."
        )


def profile_survival(Z: Floats, theta: Floats, sd: Floats) -> Floats:
    """Return the (periods, draws) chance of not having adopted, over a normal frailty."""
    nodes, weights = normal_nodes(sd.max())
    cumulative = np.cumsum(hazard_of(Z @ theta.T), axis=0)
    survival = np.zeros_like(cumulative)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        survival += weight * np.exp(-cumulative * hazard_of(np.minimum(sd * node, 100)))
    tick()
    return survival
