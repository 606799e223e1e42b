"""Formulas, data and weights to the inputs of a choice, or a selection: several y* for each row."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import EstimationError, InputError, collected_warnings, listing, warn
from spldv_py.inputs.assembly import assemble, check_estimable, observations
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.equation import Equation, Reader, bind
from spldv_py.inputs.formula.scope import caller_variables
from spldv_py.inputs.formula.terms import split
from spldv_py.inputs.identification import check_rank, check_separation, lie_outside
from spldv_py.inputs.new_data import prepare_new
from spldv_py.inputs.options import suggestion
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.inputs.responses.censored import CensoredResponse
from spldv_py.inputs.responses.choice import ChoiceResponse
from spldv_py.inputs.tables import has_all, missing_in, take
from spldv_py.model.stacked import (
    ChoiceModel,
    Chosen,
    SelectedBinary,
    SelectedNumber,
    SelectionModel,
    StackedDependence,
    StackedModel,
)
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.filter import SpatialFilter

_EXAMPLE = '{"cost": {"bus": "fare", "car": "fuel"}}'
_REMEDY = "Remove the term, or merge rare levels of it or rare alternatives."
# The column that tells `prepare` which rows na_action="omit" drops for the outcome's sake.
_COMPLETE = "(the outcome's equation)"


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedInputs(Inputs):
    """The first design's inputs, but for ``names`` and ``Z``, which have every coefficient.

    The columns of all the ``designs`` stand side by side. Latent equation m multiplies them by
    ``loadings[m] @ δ``.
    """

    designs: tuple[Inputs, ...]
    loadings: Floats  # (equations, columns, coefficients)

    @classmethod
    def of(cls, designs: Sequence[Inputs], loadings: Floats, **own: Any) -> Self:
        """Join the designs. ``own`` has the names, and any other fields."""
        first = {field.name: getattr(designs[0], field.name) for field in fields(Inputs)}
        # A coefficient's column is its regressor, summed over the equations that have it.
        first["Z"] = np.hstack([each.Z for each in designs]) @ loadings.sum(axis=0)
        return cls(**first | own, designs=tuple(designs), loadings=loadings)

    @cached_property
    def stacked(self) -> Floats:
        """The regressors, with the rows of one equation after those of another."""
        by_equation = np.hstack([each.Z for each in self.designs]) @ self.loadings
        return by_equation.reshape(-1, len(self.names))

    @property
    def prefixes(self) -> list[str]:
        """What goes before the names in each set of spatial parameters."""
        return [""]

    def listed(self, names: Sequence[str]) -> Ints:
        """Order θ's names for the user: each equation's own, and then those of no equation."""
        return np.lexsort([[not x.startswith(own) for x in names] for own in self.prefixes[::-1]])

    def dependence(self, kind: str, spatial: SpatialFilter | None = None) -> StackedDependence:
        """Return the spatial terms of all the equations."""
        return StackedDependence(super().dependence(kind, spatial), self.prefixes)

    @abstractmethod
    def latent_model(self, dependence: Any) -> StackedModel:
        """Return the model of these rows."""

    @abstractmethod
    def check_estimable(self, model: StackedModel) -> None:
        """Refuse outcomes, the sample's or simulated ones, that leave a coefficient unbounded."""

    def for_new(self, newdata: Any, weights: Mapping[str, Any]) -> Self:
        """Treat new data as the fit's data was treated."""
        first = prepare_new(self.designs[0], newdata, **weights)
        designs = [first, *(self._new_design(first, each) for each in self.designs[1:])]
        own = {field.name for field in fields(self)} - {field.name for field in fields(Inputs)}
        kept = {name: getattr(self, name) for name in {"names", "outcome", *own} - {"designs"}}
        return self.of(designs, **kept)

    def _new_design(self, first: Inputs, fitted: Inputs) -> Inputs:
        return beside(first, fitted.origin.equation, fitted=fitted)


def bound_beside(first: Inputs, formula: str, reader: Reader) -> tuple[Inputs, Equation]:
    """Bind a further formula; return the inputs with any of the caller's vectors, and it."""
    keys = [*first.origin.options.keys, *first.origin.equation.response.expression.columns]
    equation, vectors = bind(formula, first.data, caller_variables(), keys, reader)
    columns: dict[str, Any] = {name: vector.array for name, vector in vectors.items()}
    return replace(first, data=first.data.assign(**columns)), equation


def beside(
    first: Inputs, equation: Equation, y: Floats | None = None, fitted: Inputs | None = None
) -> Inputs:
    """Return another equation on the same rows and weights, with ``y`` in computing order."""
    in_data, data = np.full(len(first.data), np.nan), first.data
    in_data[first.rows] = np.nan if y is None else y
    if fitted is not None and len(data) == len(fitted.data):
        absent = [name for name in equation.borrowed if name not in data.columns]
        data = data.assign(**{name: fitted.data[name] for name in absent})
    keep = np.zeros(len(data), bool)
    keep[first.rows] = True
    # The rows were settled by the first design, so none may be dropped now.
    options = replace(first.origin.options, na_action="raise")
    origin = replace(first.origin, equation=equation, keep=keep, options=options)
    design = None if fitted is None else fitted.regressors.design
    return assemble(origin, data, observations(origin, data, in_data), design)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChoiceInputs(StackedInputs):
    """y numbers the ``alternatives``, of which all but the ``base`` have a latent equation."""

    alternatives: tuple[Hashable, ...]
    base: int
    free: bool

    @property
    def others(self) -> list[str]:
        """The names of the equations."""
        return [str(name) for j, name in enumerate(self.alternatives) if j != self.base]

    def latent_model(self, dependence: Any) -> ChoiceModel:
        """Return the model of these rows."""
        choices = np.where(self.y == self.base, -1, self.y - (self.y > self.base))
        return ChoiceModel(choices, self.stacked, dependence, self.names, self.others, self.free)

    def check_estimable(self, model: StackedModel) -> None:
        """Refuse coefficients that no comparison of two utilities determines, or bounds."""
        seen, free = ~np.isnan(model.y), model.free[model.parameters.coef]
        if len(np.unique(model.y[seen])) < len(self.alternatives):
            raise EstimationError("An alternative was never chosen.")
        if free.any():
            Z, names = model.from_rows(model.Z)[seen][:, free], np.array(self.names)[free].tolist()
            check_rank(Z, names, " in the differences between the alternatives")
            check_separation(np.ones(len(Z)), Z, names, lambda: _REMEDY)


def prepare_choice(
    formula: str, data: Any, listw: Any, base: object, varying: object, free: bool, **options: Any
) -> ChoiceInputs:
    """Check and align a choice. ``options`` are those of `prepare`."""
    regressors = _check_varying(varying)
    columns = list(dict.fromkeys(x for own in regressors.values() for x in own.values()))
    asked: dict[str, Any] = {"response": ChoiceResponse, "latent": True, "columns": columns}
    first = prepare(formula, data, listw, reserved=(), separation="later", **asked, **options)
    alternatives = tuple(first.origin.equation.response.alternatives)
    place = 0 if base is None else _position(base, alternatives, "base")
    others = [name for j, name in enumerate(alternatives) if j != place]
    names = [f"{name}~{column}" for name in others for column in first.names]
    M, width = len(others), len(first.names)
    loadings = np.zeros((M, width + len(columns), len(names) + len(regressors)))
    loadings[:, :width, : len(names)] = np.eye(len(names)).reshape(M, width, -1)
    counts = np.bincount(first.y[first.seen].astype(int))
    shown = (f"{name} ({count:,})" for name, count in zip(alternatives, counts, strict=True))
    notes = [
        ("Alternatives", ", ".join(shown)),
        ("Outcome coding", f"the base is {alternatives[place]}"),
    ]
    for at, (label, own) in enumerate(regressors.items(), start=len(names)):
        loadings[:, width:, at], text = _differences(label, own, alternatives, place, columns)
        notes.append((f"Varying: {label}", text))
    return ChoiceInputs.of(
        [first, _attributes(first, columns)] if columns else [first],
        loadings,
        names=(*names, *regressors),
        notes=(*first.notes, *notes),
        outcome=Chosen(),
        alternatives=alternatives,
        base=place,
        free=free,
    )


def _check_varying(varying: object) -> dict[str, Mapping[Hashable, str]]:
    if varying is None:
        return {}
    if isinstance(varying, Mapping) and all(
        isinstance(label, str)
        and isinstance(own, Mapping)
        and own
        and all(isinstance(column, str) for column in own.values())
        for label, own in varying.items()
    ):
        return dict(varying)
    raise InputError(
        "varying must give each coefficient a name, and under it the name of each alternative's "
        f"column, as in {_EXAMPLE}."
    )


def _position(name: Any, alternatives: tuple[Hashable, ...], option: str) -> int:
    texts = [str(each) for each in alternatives]
    if np.ndim(name) == 0 and (name in alternatives or str(name) in texts):
        return alternatives.index(name) if name in alternatives else texts.index(str(name))
    raise InputError(
        f"{option} names {name!r}, which no row used has chosen.{suggestion(name, texts)} The "
        f"alternatives are {listing(map(repr, alternatives), 30)}."
    )


def _differences(
    label: str,
    own: Mapping[Hashable, str],
    alternatives: tuple[Hashable, ...],
    base: int,
    columns: list[str],
) -> tuple[Floats, str]:
    """Return the weights of the columns in each equation's regressor, and words for them."""
    weights = np.zeros((len(alternatives), len(columns)))
    for name, column in own.items():
        weights[_position(name, alternatives, f"varying[{label!r}]"), columns.index(column)] = 1
    text = ", ".join(f"{column} for {name}" for name, column in own.items())
    if absent := [name for name, row in zip(alternatives, weights, strict=True) if not row.any()]:
        text += f"; zero for {listing(absent, 30)}"
    return np.delete(weights - weights[base], base, axis=0), text


def _attributes(first: Inputs, columns: list[str]) -> Inputs:
    """Return the design of the columns that describe the alternatives."""
    terms = " + ".join(f"`{name}`" for name in columns)
    formula = f"{split(first.formula)[0].text} ~ 0 + {terms}"
    first, equation = bound_beside(first, formula, ChoiceResponse)
    design = beside(first, replace(equation, response=first.origin.equation.response))
    if labels := [name for name in columns if design.regressors.variables[name] is not None]:
        raise InputError(
            f"varying takes columns of numbers, and {listing(labels)} holds labels or truth "
            "values. Convert it, with pandas.to_numeric or .astype(float)."
        )
    return design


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
