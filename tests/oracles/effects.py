"""Probabilities from dense matrices, and effects as their differences, one unit at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats


class Columns(dict):
    """A frame's columns as arrays: pandas is too slow to change one unit at a time."""

    __getattr__ = dict.__getitem__

    @classmethod
    def of(cls, frame):
        return cls({name: np.asarray(values) for name, values in frame.items()})


@dataclass(frozen=True)
class Dense:
    """A model whose design is a plain function: ``columns(frame, W)`` lists the columns of Z."""

    W: np.ndarray
    columns: object
    theta: np.ndarray
    model: str = "SAR"
    link: object = stats.norm
    het: bool = True
    offset: object = 0.0

    def at(self, theta, **changes):
        return replace(self, theta=np.asarray(theta), **changes)

    @cached_property
    def B(self):
        return np.linalg.inv(np.eye(len(self.W)) - self.theta[-1] * self.W)

    def Z(self, frame):
        columns = self.columns(frame, self.W)
        return np.column_stack(
            [np.broadcast_to(np.asarray(c, float), len(self.W)) for c in columns]
        )

    def mean(self, frame):
        linear = self.Z(frame) @ self.theta[:-1] + self.offset
        return self.B @ linear if self.model == "SAR" else linear

    def index(self, frame):
        return self.mean(frame) / (np.linalg.norm(self.B, axis=1) if self.het else 1)

    def probability(self, frame):
        return self.link.cdf(self.index(frame))

    def switch(self, frame, name, start, end):
        """Return the change in each probability between two whole columns of values."""
        columns = (np.broadcast_to(x, len(self.W)) for x in (start, end))
        before, after = (self.probability(Columns({**frame, name: x})) for x in columns)
        return after - before

    def slopes(self, frame, name, step=1e-6):
        """Return the matrix of dPr(y_i = 1)/dx_j."""
        frame, x = Columns.of(frame), frame[name].to_numpy(float)
        moves = step * np.eye(len(x))
        return np.array([self.switch(frame, name, x - h, x + h) for h in moves]).T / (2 * step)

    def switches_alone(self, frame, name, start, end):
        """Return the change in each probability i when unit j alone goes from start to end."""
        frame, units = Columns.of(frame), np.eye(len(frame), dtype=bool)
        x = frame[name]
        pairs = ((np.where(unit, start, x), np.where(unit, end, x)) for unit in units)
        return np.array([self.switch(frame, name, *pair) for pair in pairs]).T

    def slope_effects(self, frame, name):
        """Return each unit's total, direct and indirect effect, with the shape (3, n)."""
        slopes = self.slopes(frame, name)
        return _three(slopes.sum(axis=1), np.diag(slopes))

    def contrast_effects(self, frame, name, start, end):
        alone = self.switches_alone(frame, name, start, end)
        return _three(self.switch(frame, name, start, end), np.diag(alone))


def _three(total, direct):
    return np.stack([total, direct, total - direct])


def delta_errors(function, theta, vcov, step=1e-4):
    """Return the standard errors of function(theta), by central differences."""
    moves = step * np.eye(len(theta))
    jacobian = np.array([function(theta + h) - function(theta - h) for h in moves]) / (2 * step)
    return np.sqrt(np.einsum("im,ij,jm->m", jacobian, np.asarray(vcov), jacobian))


def column_of(effects, label, column="estimate"):
    """Return one row's total, direct and indirect entries from an impacts result."""
    tables = (effects.total, effects.direct, effects.indirect)
    return np.array([table.loc[label, column] for table in tables])
