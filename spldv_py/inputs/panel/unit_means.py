"""Mundlak's (1978) device: unit effects may follow the units' average regressors."""

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.inputs.bundle import Inputs

_NEGLIGIBLE = 1e-7


def with_unit_means(inputs: Inputs) -> Inputs:
    """Add ``mean_x`` for each regressor whose unit means say something new.

    That leaves out regressors that never change within a unit, and those whose means are the same
    for every unit, such as period dummies in a balanced panel.
    """
    assert inputs.panel is not None
    means = unit_means(inputs.Z, inputs.panel.unit)[inputs.panel.unit]
    kept = _new_columns(inputs.Z, means)
    return inputs.with_columns([f"mean_{inputs.names[j]}" for j in kept], means[:, kept])


def unit_means(Z: Floats, unit: Ints) -> Floats:
    """Return the (N, k) averages of each unit's rows."""
    sums = np.column_stack([np.bincount(unit, column) for column in Z.T])
    return sums / np.bincount(unit)[:, None]


def _new_columns(Z: Floats, means: Floats) -> list[int]:
    """Choose, left to right, the means that Z, a constant and those chosen do not span."""
    basis, kept = np.linalg.qr(Z)[0], []
    for j, column in enumerate(means.T):
        floor = _NEGLIGIBLE * np.linalg.norm(Z[:, j])
        rest = column - basis @ (basis.T @ column)
        if min(np.linalg.norm(rest), np.linalg.norm(column - column.mean())) > floor:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(j)
    return kept
