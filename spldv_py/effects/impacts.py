"""Total, direct and indirect effects in a single equation: on average, and broken down."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.effects.averaging import Groups
from spldv_py.effects.changes import Change
from spldv_py.effects.model import IndexModel
from spldv_py.effects.orders import Orders
from spldv_py.effects.reduced_form import Batch, ReducedForm
from spldv_py.effects.responses import Responses, with_indirect
from spldv_py.effects.shifts import Shift, at_means, only_at
from spldv_py.effects.uncertainty import ParameterDraws
from spldv_py.errors import EstimationError
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map

_BATCHES_PER_TICK = 16


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects of some changes. The first axis of a result is total, direct, indirect.

    The breakdowns are means over ``centre``: the estimate, or the posterior draws.
    """

    model: IndexModel
    changes: Sequence[Change]
    groups: Groups
    centre: ParameterDraws

    def averages(self, draws: ParameterDraws, tol: float = 1e-6) -> Floats:
        """Return the average effects at each draw, flattened to (draws, 3 x changes x groups)."""

        def evaluate(batch: Batch) -> Floats:
            responses = Responses(batch, self.groups.mean)
            return np.stack([responses.to(change) for change in self.changes], axis=2)

        batches = _reduced_form(self.model, draws, self.changes, tol).batches()
        parts = []
        for start in range(0, len(batches), _BATCHES_PER_TICK):
            parts += thread_map(evaluate, batches[start : start + _BATCHES_PER_TICK])
            tick()
        effects = with_indirect(np.concatenate(parts, axis=1))
        return effects.swapaxes(0, 1).reshape(len(draws.draws), -1)

    def by_unit(self, rows: Sequence[int]) -> Floats:
        """Return the (3, rows, n) effects on each observation of the chosen changes."""
        return self._per_unit([self.changes[row] for row in rows])

    def from_unit(self, chosen: Bools, row: int) -> Floats:
        """Return the (n,) effect on each observation when only the chosen ones change."""
        regressors, change = self.model.inputs.regressors, self.changes[row]
        restricted = _reshaped(change, lambda shift: only_at(shift, chosen, regressors))
        return self._per_unit([restricted])[0, 0]

    def by_order(self, last: int) -> Floats:
        """Return the (3, changes, orders, groups) parts of the average effects."""
        self._require_convergent_series()
        orders = Orders(self.model, last)

        def evaluate(batch: Batch) -> Floats:
            responses = Responses(batch, self.groups.mean)
            parts = [orders.split(batch, responses, change) for change in self.changes]
            return np.stack([part.sum(axis=1) for part in parts], axis=1)

        return self._mean_over_centre(evaluate, self.changes)

    def _per_unit(self, changes: Sequence[Change]) -> Floats:
        require_memory(
            8.0 * 12 * len(changes) * len(self.model.Z),
            f"A table of {len(changes):,} effects for every unit",
            "Ask for one variable at a time.",
        )

        def evaluate(batch: Batch) -> Floats:
            responses = Responses(batch, lambda values: values)
            return np.stack([responses.to(change).sum(axis=1) for change in changes], axis=1)

        return self._mean_over_centre(evaluate, changes)

    def _mean_over_centre(
        self, summed: Callable[[Batch], Floats], changes: Sequence[Change]
    ) -> Floats:
        first, *others = _reduced_form(self.model, self.centre, changes).batches()
        total = summed(first)
        for batch in others:
            total += summed(batch)
            tick()
        return with_indirect(total / len(self.centre.draws))

    def _require_convergent_series(self) -> None:
        model, lam = self.model, float(self.centre.draws[:, -1].mean())
        if model.pw is None and not model.error_model and not model.spatial.admits(-lam):
            raise EstimationError(
                f"At lambda = {lam:.4f} the powers of lambda W do not die out, so the effects are "
                "not a sum over orders of neighbour. Use from_unit() to see how a change spreads."
            )


def contrasts_at_means(changes: Sequence[Change]) -> list[Change]:
    """Make contrasts move the column means of Z. A slope only needs the density at the means."""
    moved: dict[Shift, Shift] = {}

    def once(shift: Shift) -> Shift:
        # The levels of a factor must go on sharing one shift to their base.
        if shift not in moved:
            moved[shift] = at_means(shift)
        return moved[shift]

    return [change if change.to_base is None else _reshaped(change, once) for change in changes]


def _reshaped(change: Change, reshape: Callable[[Shift], Shift]) -> Change:
    to_base = None if change.to_base is None else reshape(change.to_base)
    return replace(change, step=reshape(change.step), to_base=to_base)


def _reduced_form(
    model: IndexModel, draws: ParameterDraws, changes: Sequence[Change], tol: float = 1e-6
) -> ReducedForm:
    shifts = [shift for change in changes for shift in (change.step, change.to_base or ())]
    return ReducedForm(model, draws, shifts, tol)
