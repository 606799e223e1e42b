"""The inputs of a model with several latent values for each row: a choice, or a selection."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.inputs.assembly import assemble, observations
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.caller import caller_variables
from spldv_py.inputs.formula.equation import Equation, Reader, bind
from spldv_py.inputs.new_data import prepare_new
from spldv_py.model.stacked import StackedDependence, StackedModel
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.filter import SpatialFilter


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
