"""Two formulas, data and weights to the inputs of an outcome that is seen only where selected."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError, InputError, collected_warnings, listing, warn
from spldv_py.inputs.assembly import check_estimable
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.equation import Equation
from spldv_py.inputs.formula.terms import split
from spldv_py.inputs.identification import lie_outside
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.inputs.responses.censored import CensoredResponse
from spldv_py.inputs.separation import check_separation
from spldv_py.inputs.stacked import StackedInputs, beside, bound_beside
from spldv_py.inputs.tables import has_all, missing_in, take
from spldv_py.model.stacked import SelectedBinary, SelectedNumber, SelectionModel, StackedModel

# The column that tells `prepare` which rows na_action="omit" drops for the outcome's sake.
_COMPLETE = "(the outcome's equation)"


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionInputs(StackedInputs):
    """The designs are the selection's and the outcome's, whose y is NaN unless it was selected."""

    @property
    def continuous(self) -> bool:
        """Whether the outcome is a number."""
        return self.outcome.has_scale

    @property
    def responses(self) -> list[str]:
        """The names of the two equations."""
        return [each.response for each in self.designs]

    @property
    def outcomes(self) -> Floats:
        """The (2, n) outcomes. A row whose selection is hidden has neither."""
        return np.array([self.y, np.where(self.seen, self.designs[1].y, np.nan)])

    @property
    def prefixes(self) -> list[str]:
        """Each equation has spatial parameters of its own."""
        return [f"{name}~" for name in self.responses]

    def latent_model(self, dependence: Any) -> SelectionModel:
        """Return the model of these rows."""
        y, names = self.outcomes, self.names
        return SelectionModel(y, self.stacked, dependence, names, self.responses, self.outcome)

    def check_estimable(self, model: StackedModel) -> None:
        """Refuse a probit whose outcomes are constant, or separated."""
        probits = 1 if self.continuous else 2
        for y, Z in zip(np.split(model.y, 2)[:probits], np.split(model.Z, 2), strict=False):
            seen, free = ~np.isnan(y), model.free[model.parameters.coef] & Z.any(axis=0)
            if len(np.unique(y[seen])) < 2:
                raise EstimationError("The outcomes of an equation were all the same.")
            if free.any():
                names = np.array(self.names)[free].tolist()
                check_separation(y[seen], Z[seen][:, free], names, lambda: "Remove the term.")

    def _new_design(self, first: Inputs, fitted: Inputs) -> Inputs:
        equation = fitted.origin.equation
        given = all(name in first.data.columns for name in equation.response.expression.columns)
        y = _outcomes(first, equation, equation.response.read) if given else None
        return beside(first, equation, y, fitted)


def prepare_selection(
    formulas: Any, data: Any, listw: Any, continuous: bool, **options: Any
) -> SelectionInputs:
    """Check and align both equations. ``options`` are those of `prepare`."""
    if not isinstance(formulas, list | tuple) or len(formulas) != 2:
        raise InputError(
            "formulas must be a list of two: the selection's and then the outcome's, such as "
            "['works ~ age + children', 'wage ~ age']."
        )
    split(formulas[1])
    reader: Any = partial(CensoredResponse, left=-np.inf, right=np.inf)
    reader = reader if continuous else BinaryResponse
    selection = partial(prepare, formulas[0], reserved=(), separation="later", latent=True)
    with collected_warnings() as caught:
        first, equation = bound_beside(selection(data, listw, **options), formulas[1], reader)
        _check_responses(first.origin.equation, equation)
        dropped = _incomplete(first, equation, options["na_action"])
    if dropped.any():
        marked = first.data.assign(**{_COMPLETE: np.where(dropped, np.nan, 0)})
        first = selection(marked, listw, columns=[_COMPLETE], **options)
    else:
        for warning in caught:
            warn(str(warning), type(warning))
    second = beside(first, equation, _outcomes(first, equation, equation.response.learn))
    check_estimable(second, "later")

    designs = first, second
    names = tuple(f"{each.response}~{name}" for each in designs for name in each.names)
    loadings = np.zeros((2, len(names), len(names)))
    own = np.arange(len(names))
    loadings[1 * (own >= len(first.names)), own, own] = 1
    notes = (*first.notes, *_notes(first, second))
    outcome = SelectedNumber() if continuous else SelectedBinary()
    return SelectionInputs.of(designs, loadings, names=names, notes=notes, outcome=outcome)


def _check_responses(selection: Equation, outcome: Equation) -> None:
    if selection.response.label == outcome.response.label:
        raise InputError(
            f"Both equations have the response {outcome.response.label}. The first says whether "
            "the second is seen, as in ['hours > 0 ~ x + z', 'hours ~ x']."
        )
    selection.refuse_outcome(outcome.response)
    outcome.refuse_outcome(selection.response)


def _lacks_outcome(first: Inputs, equation: Equation) -> Bools:
    return ~has_all(first.data, equation.response.expression.columns)[first.rows]


def _incomplete(first: Inputs, equation: Equation, na_action: str) -> Bools:
    """Refuse what the outcome's equation lacks, or mark the rows of the data to drop for it."""
    masks, selected = missing_in(first.data, equation.variables), first.y == 1
    label, dropped = equation.response.label, np.zeros(len(first.data), bool)
    for name, mask in masks.items():
        # Dropping only unselected rows would be a selection of its own.
        if (rows := mask[first.rows]).any() and not (na_action == "omit" and rows[selected].any()):
            raise InputError(
                f"{name} is missing in rows {listing(first.data.index[np.sort(first.rows[rows])])}."
                f" The regressors of {label} are needed in every row, selected or not, since those "
                "rows are still neighbours. Fill them in, or take the variable out of the formula."
            )
        dropped[first.rows[rows]] = True
    absent = np.sort(first.rows[selected & _lacks_outcome(first, equation)])
    if len(absent) and na_action == "raise":
        raise InputError(
            f"The outcome {label} is missing in rows {listing(first.data.index[absent])}, where "
            f'{first.response} says that it is seen. Fill it in, pass na_action="latent" if it is '
            "missing by chance, or count those rows as not selected."
        )
    dropped[absent] |= na_action == "omit"
    return dropped


def _outcomes(first: Inputs, equation: Equation, read: Any) -> Floats:
    """Read the outcome in the selected rows alone: the others may hold anything."""
    y, seen = np.full(len(first.y), np.nan), (first.y == 1) & ~_lacks_outcome(first, equation)
    if seen.any():
        y[seen] = read(take(first.data, equation.response.expression.columns, first.rows[seen]))
    elif read == equation.response.learn:
        raise InputError(
            f"The outcome {equation.response.label} is missing in every row where "
            f"{first.response} is 1. Check that 1 stands for a row whose outcome is seen."
        )
    return y


def _notes(first: Inputs, second: Inputs) -> list[tuple[str, str]]:
    equation, selected = second.origin.equation, first.y == 1
    text = f"{selected.sum():,} rows"
    if unseen := np.count_nonzero(selected & ~second.seen):
        text += f", of which {unseen:,} have no {second.response}"
    notes = [("Selected", text)]
    if ignored := np.count_nonzero(~selected & ~_lacks_outcome(first, equation)):
        notes.append(("Ignored", f"{second.response} in {ignored:,} rows that are not selected"))
    return notes + [(f"{label}, {second.response}", x) for label, x in equation.response.notes()]


def exclusions(inputs: SelectionInputs) -> list[str]:
    """Name the selection's regressors that the outcome's cannot reproduce.

    A transformation of the outcome's own variables is no exclusion, but their spatial lag is.
    """
    first, second = inputs.designs
    regressors = first.regressors
    own = np.arange(len(first.names)) >= regressors.width
    for name in regressors.variables.keys() - second.regressors.variables.keys():
        own[regressors.columns_of[name][regressors.columns_of[name] < regressors.width]] = True
    return np.array(first.names)[own & lie_outside(first.Z, second.Z, 1e-8)].tolist()
