"""The regressors of all the equations as one design, so that a variable moves in each at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.inputs.bundle import Inputs, Regressors


@dataclass(frozen=True, eq=False)
class JointRegressors(Regressors):
    """X is every equation's, side by side."""

    parts: Sequence[Regressors]

    @property
    def width(self) -> int:
        """The number of columns of X."""
        return sum(part.width for part in self.parts)

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """Return X for changed variables."""
        return np.hstack([part.evaluate(frame) for part in self.parts])


@dataclass(frozen=True, eq=False)
class JointDesign:
    """``inputs.Z`` has all the plain columns, then all the lagged ones, then the unit means."""

    inputs: Inputs
    equation: Ints  # of each column
    order: Ints  # each column's place among the coefficients, taken equation by equation

    @classmethod
    def of(cls, system: Sequence[Inputs]) -> "JointDesign":
        """Join the equations of a system."""
        order = np.argsort(np.concatenate([_kinds(inputs) for inputs in system]), kind="stable")
        equation = np.repeat(np.arange(len(system)), [len(inputs.names) for inputs in system])
        names = [name for inputs in system for name in inputs.names]
        joint = replace(
            system[0],
            Z=np.hstack([inputs.Z for inputs in system])[:, order],
            names=tuple(names[j] for j in order),
            regressors=_joined([inputs.regressors for inputs in system]),
        )
        return cls(joint, equation[order], order)


def _kinds(inputs: Inputs) -> Ints:
    """Mark each column as plain (0), lagged (1) or added by the model (2)."""
    ends = np.cumsum([inputs.regressors.width, len(inputs.regressors.lagged)])
    return np.searchsorted(ends, np.arange(len(inputs.names)), side="right")


def _joined(parts: Sequence[Regressors]) -> JointRegressors:
    placed = list(zip(np.cumsum([0, *(part.width for part in parts)]), parts, strict=False))
    users = {
        name: [(start, user) for start, user in placed if name in user.variables]
        for part in parts
        for name in part.variables
    }
    frame = pd.concat([part.frame for part in parts], axis="columns")
    return JointRegressors(
        frame=frame.loc[:, ~frame.columns.duplicated()],
        sample=parts[0].sample,
        lag_weights=parts[0].lag_weights,
        lagged=np.concatenate([start + part.lagged for start, part in placed]),
        variables={
            name: next(filter(None, (part.variables[name] for _, part in used)), None)
            for name, used in users.items()
        },
        columns_of={
            name: np.concatenate([start + part.columns_of[name] for start, part in used])
            for name, used in users.items()
        },
        plain={},
        design=parts[0].design,
        parts=parts,
    )
