"""Formula, data and weights to the inputs of a choice among alternatives."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimationError, InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.terms import split
from spldv_py.inputs.identification import check_rank
from spldv_py.inputs.options import suggestion
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.responses.choice import ChoiceResponse
from spldv_py.inputs.separation import check_separation
from spldv_py.inputs.stacked import StackedInputs, beside, bound_beside
from spldv_py.model.stacked import ChoiceModel, Chosen, StackedModel

_EXAMPLE = '{"cost": {"bus": "fare", "car": "fuel"}}'
_REMEDY = "Remove the term, or merge rare levels of it or rare alternatives."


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
