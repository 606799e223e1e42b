"""The option ``horizon``: effects in later periods, and a table of them along the path."""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimateWarning, InputError, listing, warn
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.terms import PREVIOUS, columns_with_previous
from spldv_py.postestimation.changes import Change, ColumnChange, Shift, changes, held_at
from spldv_py.postestimation.dynamic.model import DynamicModel
from spldv_py.postestimation.dynamic.past import CarriedEffects
from spldv_py.postestimation.impacts import TOLERANCE, Breakdown
from spldv_py.postestimation.options import ImpactOptions
from spldv_py.postestimation.single.impacts import MarginalEffects


def lasting(inputs: Inputs, rows: list[Change], options: ImpactOptions) -> list[Change]:
    """Keep the changes that can be followed through time."""
    if inputs.timeline is not None or not any(options.horizons):
        return rows
    left = list(dict.fromkeys(x.variable for x in rows if x.rescales and options.on != "latent"))
    if left:
        found = (
            f"{listing(left)} moves the deviation of y*, and with dynamic=True a later horizon "
            "follows only its mean"
        )
        remedy = "For its effect, compare predict() or forecast() with and without the change."
        if options.variables is not None or all(x.variable in left for x in rows):
            raise InputError(f"{found}. {remedy}")
        warn(f"{found}, so it is left out. {remedy}", EstimateWarning)
    rows = [x.reshaped(lambda shift: tuple(t for t in shift if not t.in_scale)) for x in rows]
    # Last period's outcome cannot be held at a new value, since the model goes on to make it.
    known = set(inputs.regressors.variables) - ({PREVIOUS} if inputs.origin.has_previous else set())
    if kept := [x for x in rows if x.variable in known and x.variable not in left]:
        return kept
    raise InputError("No variable is left whose change could last. Choose other variables=.")


def over_horizons(now: MarginalEffects, options: ImpactOptions, root: Floats) -> MarginalEffects:
    """Carry the same period's effects on. ``root`` is that of the estimates' covariance."""
    horizons, model, parts = options.horizons, now.model, []
    if isinstance(model, DynamicModel):
        parts = [replace(now, model=model.at_horizon(each)) for each in horizons]
    else:
        if options.atmeans or not options.het or options.approximation or options.contrast:
            raise InputError(
                "With dynamic=True, a later horizon is found by simulating each row forward, so "
                "atmeans, het, approximation and contrast cannot apply. Leave them out."
            )
        later = tuple(each for each in horizons if each)
        found = _by_state(model.inputs, now.changes, options)
        carried: Any = CarriedEffects(found, now.groups, now.centre, model, later, root)
        parts = [now, carried] if 0 in horizons else [carried]
    return Path(now.changes, now.groups, now.centre, model, parts)


def _by_state(inputs: Inputs, found: Sequence[Change], options: ImpactOptions) -> Sequence[Change]:
    """Say how each change depends on last period's outcome, which later periods draw anew."""
    if not (columns := columns_with_previous(inputs).tolist()):
        return found
    zeros, states = np.zeros(len(inputs.Z)), inputs.outcome.categories or (0, 1)
    in_states = [
        {x.label: x for x in changes(held_at(inputs, {PREVIOUS: state}), options)}
        for state in states
    ]

    def marked(shift: Shift, others: list[Shift]) -> Shift:
        terms = {term.column: term for term in shift}
        for j in columns:
            own = np.array(
                [
                    sum((x.own for x in each if x.column == j and not x.in_scale), zeros)
                    for each in others
                ]
            )
            if (slopes := own[1:] - own[0]).any():
                terms[j] = replace(terms.get(j, ColumnChange(j, zeros, zeros)), by_previous=slopes)
        return tuple(terms.values())

    def dependent(change: Change) -> Change:
        others = [each[change.label] for each in in_states]
        step = marked(change.step, [x.step for x in others])
        if change.to_base is None:
            return replace(change, step=step)
        to_base = marked(change.to_base, [x.to_base or () for x in others])
        return replace(change, step=step, to_base=to_base)

    return list(map(dependent, found))


def horizon_labels(horizons: Sequence[float]) -> list[int | str]:
    """Write horizons as the caller does."""
    return ["long" if math.isinf(each) else int(each) for each in horizons]


@dataclass(frozen=True, eq=False)
class Path(MarginalEffects):
    """The outcomes of each part in turn."""

    parts: Sequence[Breakdown]

    @property
    def outcomes(self) -> int:
        """The number of outcomes, at all the horizons."""
        return sum(part.outcomes for part in self.parts)

    def averages(self, draws: Sized, tol: float = TOLERANCE) -> Floats:
        """Return the average effects at each draw."""
        each = [part.averages(draws, tol).reshape(len(draws), 3, -1) for part in self.parts]
        return np.concatenate(each, axis=2).reshape(len(draws), -1)

    def by_unit(self, rows: Sequence[int]) -> Floats:
        """Return the (3, rows, n) effects on each observation."""
        found: dict[tuple[Breakdown, int], Floats] = {}
        places = [self._find(row) for row in rows]
        for part in dict.fromkeys(part for part, _ in places):
            own = [row for owner, row in places if owner is part]
            found |= {
                (part, row): x for row, x in zip(own, part.by_unit(own).swapaxes(0, 1), strict=True)
            }
        return np.stack([found[place] for place in places], axis=1)

    def by_source(self, row: int) -> Floats:
        """Return the (3, n) effects of a change in each observation alone."""
        part, row = self._find(row)
        return part.by_source(row)

    def from_unit(self, chosen: Bools, row: int) -> Floats:
        """Return the (n,) effect on each observation when only the chosen ones change."""
        part, row = self._find(row)
        return part.from_unit(chosen, row)

    def from_unit_draws(
        self, chosen: Bools, row: int, draws: Sized, tol: float = TOLERANCE
    ) -> Floats:
        """Return the same at each draw."""
        part, row = self._find(row)
        return part.from_unit_draws(chosen, row, draws, tol)

    def by_order(self, last: int) -> NoReturn:
        """Refuse: a later effect travels through time too."""
        raise InputError("by_order() splits the effect within one period. Leave horizon out.")

    def _find(self, row: int) -> tuple[Breakdown, int]:
        for part in self.parts:
            if row < (size := part.outcomes * len(self.changes)):
                break
            row -= size
        return part, row
