"""One variable of the data, seen through the formula: what X becomes when it is moved."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.effects.derivatives import row_slopes
from spldv_py.inputs.bundle import Regressors

# A term such as I(x > z) shows its dependence on z in almost any pair of rows.
_PROBE_ROWS = 4


@dataclass(frozen=True)
class Variable:
    """A variable of the formula. Every array here has only the columns of X that use it."""

    name: str
    regressors: Regressors

    @property
    def columns(self) -> list[int]:
        """The columns of X that use the variable."""
        return list(self.regressors.columns_of[self.name])

    @property
    def levels(self) -> tuple[Hashable, ...] | None:
        """The levels, base first, or None for a numeric variable."""
        return self.regressors.variables[self.name]

    @property
    def is_movable(self) -> bool:
        """Whether it has levels or a numeric scale, as the date in ``I(t.dt.day)`` has not."""
        column = self.regressors.frame[self.name]
        return self.levels is not None or pd.api.types.is_numeric_dtype(column)

    @cached_property
    def values(self) -> Floats:
        """The (N,) values of a numeric variable."""
        return self.regressors.frame[self.name].to_numpy(float, na_value=np.nan)

    @cached_property
    def observed(self) -> Floats:
        """The (N, columns) part of X as it was fitted."""
        return self._evaluate(self.regressors.frame)

    def at(self, values: Any) -> Floats:
        """Return the columns with the variable set to ``values``: one, or one for each row."""
        frame = self.regressors.frame
        kind = frame[self.name].dtype if self.levels else float
        return self._evaluate(frame.assign(**{self.name: pd.Series(values, frame.index, kind)}))

    def slopes(self) -> Floats:
        """Return the derivative of each column in the variable, row by row."""
        return row_slopes(self.at, self.values, self.observed)

    def jumps(self, slopes: Floats) -> Bools:
        """Mark the columns that are flat at every row, yet differ across the variable's range."""
        flat = np.count_nonzero(np.nan_to_num(slopes), axis=0) == 0
        if not flat.any():
            return flat
        ends = (self.at(end(self.values)) for end in (np.nanmin, np.nanmax))
        low, high = ((np.abs(at_end - self.observed) > 0).any(axis=0) for at_end in ends)
        return np.asarray(flat & (low | high))

    def ranges(self, most: int) -> list[tuple[float, float]] | None:
        """Split the observed values into the ranges within which no column changes.

        Return None if there are more than ``most``, or if they differ from row to row.
        """
        distinct = np.unique(self.values[np.isfinite(self.values)])
        starts = self._range_starts(distinct)
        if not 1 < len(starts) <= most:
            return None
        ranges = list(zip(distinct[starts], distinct[np.append(starts[1:], 0) - 1], strict=True))
        flat = all(_same(self.at(low), self.at(high)) for low, high in ranges)
        return ranges if flat else None

    def _range_starts(self, distinct: Floats) -> Ints:
        """Hold the other variables at a few rows in turn, and see where the columns change."""
        frame, sample = self.regressors.frame, self.regressors.sample
        strongest = np.abs(self.observed[sample]).argmax(axis=0)
        evenly = np.linspace(0, len(sample) - 1, _PROBE_ROWS).astype(int)
        changed = np.zeros(len(distinct) - 1, bool)
        for row in sample[np.union1d(strongest, evenly)]:
            probe = frame.iloc[np.full(len(frame), row)].reset_index(drop=True)
            columns = self._evaluate(probe.assign(**{self.name: np.resize(distinct, len(frame))}))
            changed |= np.diff(columns[: len(distinct)], axis=0).any(axis=1)
        return np.append(0, np.flatnonzero(changed) + 1)

    def _evaluate(self, frame: pd.DataFrame) -> Floats:
        return self.regressors.evaluate(frame)[:, self.columns]


def _same(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
