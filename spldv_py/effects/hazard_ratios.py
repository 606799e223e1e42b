"""The factors by which a change in a variable multiplies the hazards."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.effects.averaging import Groups
from spldv_py.effects.changes import Change
from spldv_py.effects.shifts import Shift, only_at
from spldv_py.inputs.bundle import Inputs


@dataclass(frozen=True, eq=False)
class RatioEffects:
    """The log hazard is linear in Z, so a log ratio is a change in Z times the coefficients."""

    inputs: Inputs
    changes: Sequence[Change]
    groups: Groups
    centre: Floats  # the coefficients of Z, at their posterior mean

    def log_ratios(self, draws: Floats) -> Floats:
        """Return the (D, 3 × rows × groups) mean total, direct and indirect log ratios."""
        loadings = np.stack([self._loadings(change.step) for change in self.changes], axis=1)
        own, lagged = draws @ loadings.reshape(2, -1, len(self.centre)).swapaxes(1, 2)
        return np.hstack([own + lagged, own, lagged])

    def by_unit(self, rows: Sequence[int]) -> Floats:
        """Return the (3, rows, n) ratios of each observation."""
        own, lagged = np.stack([self._parts(self.changes[row].step) for row in rows], axis=1)
        return ratio_of(np.stack([own + lagged, own, lagged]))

    def from_unit(self, chosen: Bools, row: int) -> Floats:
        """Return each observation's ratio when only the chosen ones change."""
        shift = only_at(self.changes[row].step, chosen, self.inputs.regressors)
        return ratio_of(self._parts(shift).sum(axis=0))

    def by_order(self, last: int) -> Floats:
        """Return (3, rows, last + 1, groups) factors. Within a period nothing travels two links."""
        _, own, lagged = self.log_ratios(self.centre[None]).reshape(3, len(self.changes), -1)
        logs = np.zeros((3, len(own), last + 2, own.shape[1]))
        logs[[0, 1], :, 0], logs[[0, 2], :, 1] = own, lagged
        return ratio_of(logs[:, :, : last + 1])

    def _parts(self, shift: Shift) -> Floats:
        """Return the (2, n) change in the log hazard, through own and through lagged columns."""
        parts = np.zeros((2, len(self.inputs.y)))
        for term in shift:
            parts[int(term.lagged)] += self.centre[term.column] * term.spread
        return parts

    def _loadings(self, shift: Shift) -> Floats:
        """Return the (2, groups, k) mean change in the own and in the lagged columns."""
        count = 1 if self.groups.labels is None else len(self.groups.labels)
        loadings = np.zeros((2, count, len(self.centre)))
        for term in shift:
            loadings[int(term.lagged), :, term.column] += self.groups.mean(term.spread[None])[0]
        return loadings


def ratio_of(logs: Floats) -> Floats:
    """Exponentiate. The caller is told of an overflow once, when the ratios are asked for."""
    with np.errstate(over="ignore"):
        return np.exp(logs)
