"""Which row follows which in a panel with latent dynamics, and the way forward through it.

A *head* is a row with no period before it. Each has one unseen start-up value, y*₀. Vectors here
hold the rows and then those values.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.periods import content

PERSISTENCE, DIFFUSION, START = "persistence", "diffusion", "initial~"

# Under strong persistence, the likelihood's correction needs a unit's pairs of rows this far apart.
_CORRELATED_PERIODS = 4


class Rates(NamedTuple):
    """What carries y* from one period to the next."""

    persistence: float
    diffusion: float = 0.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """Rows that come period by period, on the block diagonal weights W."""

    period: Ints
    previous: Ints  # the same unit's row a period earlier, or −1
    W: Sparse
    diffusion: bool
    start_columns: Ints  # those of Z that the start-up has; −1 is a constant
    start_Z: Floats  # their values at the heads

    @cached_property
    def heads(self) -> Ints:
        """The rows that begin a unit's unbroken run."""
        return np.flatnonzero(self.previous < 0)

    @cached_property
    def run(self) -> Ints:
        """For each row, the place of its head in `heads`."""
        run = np.cumsum(self.previous < 0) - 1
        for rows in self._periods:
            run[rows] = np.where(self.previous[rows] < 0, run[rows], run[self.previous[rows]])
        return run

    @cached_property
    def back(self) -> Sparse:
        """The matrix that gives each row its own y* of a period earlier."""
        n = len(self.period)
        earlier = np.where(self.previous < 0, n + self.run, self.previous)
        return sparse.eye_array(n + len(self.heads), format="csr")[earlier]

    @cached_property
    def lagged_back(self) -> Sparse:
        """The same for the spatial lag of y*. A head has its present neighbours in the past too."""
        n = len(self.period)
        by_row = self.W @ sparse.eye_array(n, n + len(self.heads), format="csr")
        return self.back @ sparse.vstack([by_row, self.W[self.heads] @ self.back], format="csr")

    @cached_property
    def start_W(self) -> Sparse:
        """The weights among the start-up values."""
        return self.W[self.heads][:, self.heads].sorted_indices()

    @cached_property
    def near_in_time(self) -> Sparse:
        """Mark the pairs of a run's rows that are few periods apart."""
        near = step = self.back[:, : len(self.period)]
        for _ in range(_CORRELATED_PERIODS - 1):
            near = step + step @ near
        return near

    def is_lasting(self, level: Ints) -> bool:
        """Say whether a grouping keeps each unit in one level, so that y*₀ has its effect too."""
        return bool((level == level[self.heads][self.run]).all())

    def among(self, rows: Ints) -> "Timeline":
        """Return the timeline of some whole runs, without their links to the others."""
        place = np.full(len(self.period) + 1, -1)
        place[rows] = np.arange(len(rows))
        return replace(
            self,
            period=self.period[rows],
            previous=place[self.previous[rows]],
            W=self.W[rows][:, rows].sorted_indices(),
            start_Z=self.start_Z[place[self.heads] >= 0],
        )

    def unfolded(self, lags: Sparse, rates: Rates, start_lag: float, right: Floats) -> Floats:
        """Return y*, given all but y* on the right of each equation. ``lags`` is Σ λⱼWⱼ."""
        n, latent = len(self.period), np.zeros(right.shape)
        start = start_lag * self.lagged_back[self.heads]
        carried = rates.persistence * self.back + rates.diffusion * self.lagged_back
        own, first = PeriodFilters(lags), PeriodFilters(start_lag * self.start_W)
        for rows in self._periods:
            heads = slice(*self.heads.searchsorted([rows.start, rows.stop]))
            if heads.stop > heads.start:
                given = right[n:][heads] + start[heads] @ latent
                latent[n:][heads] = first[heads].solve(given)
            latent[rows] = own[rows].solve(right[rows] + carried[rows] @ latent)
        return latent

    @cached_property
    def _periods(self) -> list[slice]:
        return period_slices(self.period)


def with_constant(Z: Floats) -> Floats:
    """Return the columns among which `Timeline.start_columns` choose."""
    return np.column_stack([Z, np.ones(len(Z))])


def period_slices(period: Ints) -> list[slice]:
    """Return the rows of each period."""
    ends = [0, *(np.flatnonzero(np.diff(period)) + 1).tolist(), len(period)]
    return [slice(*pair) for pair in pairwise(ends)]


class PeriodFilters:
    """I less a block diagonal matrix, factored once for each distinct block that is asked for."""

    def __init__(self, lags: Sparse) -> None:
        self._lags = lags
        self._known: dict[tuple[bytes, ...], SuperLU] = {}

    def __getitem__(self, rows: slice) -> SuperLU:
        if (key := content(self._lags, rows.start, rows.stop)) not in self._known:
            A = sparse.eye_array(rows.stop - rows.start) - self._lags[rows, rows]
            self._known[key] = splu(sparse.csc_array(A), permc_spec="MMD_AT_PLUS_A")
        return self._known[key]
