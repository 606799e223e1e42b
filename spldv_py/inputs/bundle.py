"""What the input layer hands to an estimator.

Rows are in *computing order*: period by period, and in the weights' order within a period.
Nothing computed in that order can depend on how the caller's rows happened to be sorted.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.design import Design
from spldv_py.inputs.row_variables import Grouping
from spldv_py.inputs.tables import find_column
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.outcomes import BINARY, Outcome
from spldv_py.model.parameters import UNIT_VARIANCE, Parameters
from spldv_py.model.terms.base import Part
from spldv_py.model.terms.dynamics import Dynamics, Timeline
from spldv_py.model.terms.effects import Effects
from spldv_py.model.terms.first_stage import Endogenous, FirstStage
from spldv_py.model.terms.scale import Scale
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.filter import SpatialFilter
from spldv_py.spatial.system_filter import SystemFilter


@dataclass(frozen=True, eq=False)
class Panel:
    """The unit and period of each row. Every unit and period listed has at least one row."""

    unit: Ints  # (n,) positions in `units`
    period: Ints  # (n,) positions in `periods`, never decreasing
    units: pd.Index  # in the weights' order, named after the unit column
    periods: pd.Index  # in time order, named after the time column

    @cached_property
    def offsets(self) -> Ints:
        """Period t has the rows ``offsets[t]:offsets[t + 1]``."""
        return np.searchsorted(self.period, np.arange(len(self.periods) + 1))


@dataclass(frozen=True)
class PastTerms:
    """The columns of Z that ``dynamic=True`` adds: one of each, or one for each later category."""

    previous: tuple[str, ...]
    lag_previous: tuple[str, ...]
    initial: tuple[str, ...] = ()
    discrete: bool = True  # whether `previous` holds dummies, not a value


@dataclass(frozen=True, eq=False)
class Regressors:
    """How the regressors follow from the original variables, for effects and predictions.

    With ``X = evaluate(frame)``, Z is ``[X[sample, :width], lag_weights @ X[:, lagged], extra]``.
    """

    frame: pd.DataFrame  # (N, variables), default index; N > n if WX reaches beyond a risk set
    sample: Ints  # (n,) the row of `frame` that supplies each observation's own regressors
    lag_weights: Sparse  # (n, N)
    lagged: Ints
    variables: Mapping[str, tuple[Hashable, ...] | None]  # levels, base first; None if numeric
    columns_of: Mapping[str, Ints]  # the columns of X that each variable enters
    plain: Mapping[str, int]  # the column of each variable that enters only as itself
    design: Design

    @property
    def width(self) -> int:
        """The number of columns of X that enter Z as they are. Any others are only lagged."""
        return self.design.width

    @property
    def columns(self) -> int:
        """The number of columns of Z that follow from the formula."""
        return self.width + len(self.lagged)

    @property
    def terms(self) -> tuple[str, ...]:
        """The labels of the terms before the bar, without the intercept."""
        return tuple(
            ":".join(term) for term, x in self.design.blocks.items() if x.start < self.width
        )

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """Return X for changed variables, with the fitted levels, centres and knots."""
        for factor in self.design.entangled():
            names = factor.expression.columns
            if not frame[names].equals(self.frame[names]):
                raise InputError(
                    f"{factor.label} reads the other rows too, so the effect of changing "
                    f"{listing(names)} is not defined. Compute the term as a column of the data, "
                    "or leave that variable out with variables=."
                )
        return self.design.matrix(frame)

    def stack(self, X: Floats) -> Floats:
        """Return the columns of Z that follow from X: its own and the lagged ones."""
        own = X[:, : self.width].take(self.sample, axis=0)
        return np.hstack([own, self.lag_weights @ X[:, self.lagged]]) if len(self.lagged) else own


@dataclass(frozen=True, eq=False)
class Inputs:
    """One equation's validated arrays, and the way back to the caller's labels."""

    y: Floats  # (n,) 0 or 1, a category's number, or a value; NaN where it was not seen
    Z: Floats  # (n, k), C-contiguous
    W: Sparse  # (n, n), sorted indices, no stored zeros; block diagonal in a panel
    names: tuple[str, ...]
    response: str
    formula: str
    intercept: int | None  # its column in Z
    rows: Ints  # (n,) positions in `data`
    ids: pd.Index  # (n,) each row's unit
    data: pd.DataFrame  # all of the caller's rows and columns, safe from later edits
    panel: Panel | None
    regressors: Regressors
    notes: tuple[tuple[str, str], ...]  # (label, text), for the summary
    origin: Any = None  # what `prepare_new` needs to treat new data in the same way
    outcome: Outcome = BINARY
    listw2: Sparse | None = None  # the error's own weights, laid out like W
    other_lags: Mapping[str, Sparse] | None = None
    effects: str | None = None  # "random" or "correlated"
    past: PastTerms | None = None
    first_stage: FirstStage | None = None
    by_row: Mapping[str, Any] | None = None  # the values of the row variables, by their options
    S: Floats | None = None  # (n, q) the regressors of the error's log deviation
    timeline: Timeline | None = None  # under latent dynamics

    @property
    def seen(self) -> Bools:
        """The rows whose outcome is known."""
        return ~np.isnan(self.y)

    @property
    def groupings(self) -> list[Grouping]:
        """Those with normal effects: any panel's units, and then each of ``groups``."""
        panel = self.panel if self.effects else None
        units = [Grouping(UNIT_VARIANCE, panel.units, panel.unit)] if panel else []
        return units + [x for x in (self.by_row or {}).values() if isinstance(x, Grouping)]

    def dependence(self, kind: str, spatial: SpatialFilter | None = None) -> Dependence:
        """Return the spatial terms of this kind of model; ``spatial`` is a filter on W to reuse."""
        spatial = spatial or SpatialFilter.shared(self.W)
        return Dependence.of(kind, spatial, self.listw2, self.other_lags)

    def parameters(self, dependence: Dependence) -> Parameters:
        """Lay out the parameters of the model with these spatial terms."""
        return self.latent_model(dependence).parameters

    def latent_model(self, dependence: Dependence) -> LatentModel:
        """Return the model of these rows."""
        parts: list[Part] = [Effects(each.variance, each.level) for each in self.groupings]
        if self.S is not None:
            design = self.regressors.design
            parts.append(
                Scale(tuple(f"scale~{name}" for name in design.names[design.scale]), self.S)
            )
        if self.timeline:
            parts.append(Dynamics(self.timeline, dependence, self.names))
        if self.first_stage:
            parts.append(Endogenous(self.first_stage, self.Z))
        return LatentModel(self.y, self.Z, dependence, self.outcome, parts, self.names)

    @cached_property
    def index(self) -> pd.Index:
        """The caller's label for each row."""
        return self.data.index[self.rows]

    @cached_property
    def data_order(self) -> Ints:
        """The permutation that puts computed values in the data's row order."""
        return np.argsort(self.rows, kind="stable")

    @property
    def listw(self) -> Sparse:
        """A copy of the weights as used, with rows and columns in the data's row order."""
        return self.W[self.data_order][:, self.data_order]

    def labelled(
        self, values: Any, name: Hashable = None, columns: Sequence[Hashable] | None = None
    ) -> Any:
        """Return a Series, or a frame if ``values`` has columns, in the data's row order."""
        values = np.asarray(values)[self.data_order]
        index = self.index[self.data_order]
        if values.ndim == 1:
            return pd.Series(values, index=index, name=name)
        labels: Any = name if columns is None else columns
        return pd.DataFrame(values, index=index, columns=None if labels is None else list(labels))

    def with_columns(self, names: Sequence[str], values: Floats) -> Self:
        """Return these inputs with more regressors, right after the formula's."""
        if taken := [name for name in names if name in self.names]:
            raise InputError(
                f"The model adds a regressor called {listing(taken)}, and the formula already has "
                "one. Rename that column of the data."
            )
        at = self.regressors.columns
        Z = np.column_stack([self.Z[:, :at], values, self.Z[:, at:]])
        return replace(self, Z=Z, names=(*self.names[:at], *names, *self.names[at:]))

    def column(self, name: Hashable) -> np.ndarray:
        """Return a column, or a level of the index, of the caller's data in computing order."""
        return find_column(self.data, name).to_numpy()[self.rows]


@dataclass(frozen=True, eq=False)
class System:
    """``pair_weights`` maps (equation, lagged outcome) to the weights that replace W there."""

    equations: tuple[Inputs, ...]
    pair_weights: Mapping[tuple[str, str], Sparse]
    cross_lags: bool

    def __post_init__(self) -> None:
        across = [pair for pair in self.pair_weights if pair[0] != pair[1]]
        if across and not self.cross_lags:
            raise InputError(
                f"pair_weights has weights for {listing(across)}, and no equation lags another's "
                "outcome. Pass cross_lags=True, or leave those weights out."
            )

    @property
    def outcomes(self) -> list[str]:
        """The responses' names."""
        return [inputs.response for inputs in self.equations]

    @property
    def columns(self) -> list[str]:
        """The names of all the coefficients."""
        return [f"{inputs.response}~{name}" for inputs in self.equations for name in inputs.names]

    @property
    def notes(self) -> tuple[tuple[str, str], ...]:
        """The summary's rows: once if they hold for every equation, and otherwise by outcome."""
        shared = set.intersection(*(set(inputs.notes) for inputs in self.equations))
        notes = (
            (label if (label, text) in shared else f"{label}, {inputs.response}", text)
            for inputs in self.equations
            for label, text in inputs.notes
        )
        return tuple(dict.fromkeys(notes))

    @property
    def y(self) -> Floats:
        """The (M, n) responses."""
        return np.array([inputs.y for inputs in self.equations])

    @property
    def offsets(self) -> Ints:
        """Period t has the rows ``offsets[t]:offsets[t + 1]``; a cross-section is one period."""
        first = self.equations[0]
        return first.panel.offsets if first.panel else np.array([0, len(first.y)])

    @cached_property
    def spatial(self) -> SystemFilter:
        """The filter of all the equations."""
        W, outcomes = self.equations[0].W, self.outcomes
        terms = {
            (m, l): self.pair_weights.get((outcomes[m], outcomes[l]), W)
            for m, l in np.ndindex(len(outcomes), len(outcomes))
            if self.cross_lags or m == l
        }
        has_lagged_columns = any(len(inputs.regressors.lagged) for inputs in self.equations)
        return SystemFilter(terms, self.offsets, W if has_lagged_columns else None)
