"""Build R's design matrix from a formula's terms, for the sample and for any later data."""

import math
from collections.abc import Hashable, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.factors import Factor
from spldv_py.inputs.formula.scope import columns_in
from spldv_py.inputs.formula.syntax import Node
from spldv_py.inputs.formula.terms import Term, Terms
from spldv_py.inputs.formula.values import is_categorical, is_text, levels_of
from spldv_py.runtime.memory import require_memory

# A fit holds the design, its instruments and their derivatives at once.
_COPIES = 4
_LEVEL_MAKERS = {
    *("factor", "as.factor", "C", "ordered", "as.ordered", "relevel"),
    *("as.character", "interaction", "pd.Categorical"),
}
_Coding = list[tuple[Factor, bool]]  # a term's factors, each with whether all levels have a column


class _Block(NamedTuple):
    """A term's columns. Its factors are in R's order, and the first varies fastest."""

    factors: _Coding
    start: int
    stop: int


class Design:
    """The columns of X, with the levels and other state learnt from the sample.

    ``own`` holds the observations' rows, and ``pool`` also those that only supply a spatial lag.
    Terms that are only lagged come after those that enter as they are, and the scale's come last.
    """

    lag_only = 0  # the number of columns after the first kind
    scale_width = 0

    def __init__(
        self,
        terms: Terms,
        expressions: Mapping[str, Expression],
        own: pd.DataFrame,
        pool: pd.DataFrame,
        intercept: bool,
    ) -> None:
        shared = {label for term in terms.lagged for label in term}
        self.factors = {
            label: Factor(label, expression, pool if label in shared else own)
            for label, expression in expressions.items()
        }
        self.intercept = intercept and terms.intercept
        self.names = ["Intercept"] if self.intercept else []
        self.blocks: dict[Term, _Block] = {}
        # A baseline hazard takes the intercept's place, so factors still need contrasts.
        has_constant = terms.intercept or not intercept
        for term, coded in zip(terms.terms, self._codings(terms.terms, has_constant), strict=True):
            self._add(term, coded, len(pool))
        width = len(self.names)
        for term, coded in zip(terms.lagged, self._codings(terms.lagged, True), strict=True):
            if term not in self.blocks:
                self._add(term, coded, len(pool))
        before = len(self.names)
        for term, coded in zip(terms.scale, self._codings(terms.scale, True), strict=True):
            self._add(term, coded, len(pool), key=("~", *term))
        self.lag_only, self.scale_width = len(self.names) - width, len(self.names) - before
        columns = [j for term in terms.lagged for j in self._lagged_columns(term)]
        self.lagged: Ints = np.array(columns, dtype=np.intp)

    @property
    def width(self) -> int:
        """The number of columns that enter the model as they are."""
        return len(self.names) - self.lag_only

    @property
    def scale(self) -> slice:
        """The columns of S, the regressors of the error's log deviation."""
        return slice(len(self.names) - self.scale_width, None)

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """Return X. Where a term is undefined its entries are NaN or infinite."""
        read = {label: factor.read(frame) for label, factor in self.factors.items()}
        X = np.empty((len(frame), len(self.names)))
        X[:, : self.intercept] = 1.0
        for block in self.blocks.values():
            values, *others = (f.columns(read[f.label], full) for f, full in block.factors)
            with np.errstate(all="ignore"):
                for other in others:
                    values = (other[:, :, None] * values[:, None, :]).reshape(len(frame), -1)
            X[:, block.start : block.stop] = values
        return X

    def columns_of(self) -> dict[str, Ints]:
        """Return the columns of X that each variable enters."""
        found: dict[str, dict[int, None]] = {}
        for block in self.blocks.values():
            for name in (x for factor, _ in block.factors for x in factor.expression.columns):
                found.setdefault(name, {}).update(dict.fromkeys(range(block.start, block.stop)))
        return {name: np.array(list(columns)) for name, columns in found.items()}

    def plain(self) -> dict[str, int]:
        """Return the column of each variable that enters only as itself."""
        alone = {
            factor.expression.columns[0]: block.start
            for block in self.blocks.values()
            if len(block.factors) == 1 and (factor := block.factors[0][0]).is_column
        }
        columns = self.columns_of()
        return {name: column for name, column in alone.items() if len(columns[name]) == 1}

    def levels(self, column: pd.Series) -> tuple[Hashable, ...] | None:
        """Return a variable's levels with the base first, or None if it is numeric."""
        users = [f for f in self.factors.values() if column.name in f.expression.columns]
        if recoding := next((f for f in users if _recodes(f, column)), None):
            levels = levels_of(column)
            codes = recoding.read(pd.DataFrame({column.name: levels}).astype(column.dtype))
            order = np.lexsort([codes, codes != recoding.base])
            return tuple(levels[i] for i in order)
        labelled = column.dtype.kind == "b" or is_text(column) or is_categorical(column)
        if labelled or any(_factors_inside(factor, column) for factor in users):
            return tuple(levels_of(column))
        return None

    def entangled(self) -> list[Factor]:
        """Return the factors whose value in one row depends on the other rows."""
        return [factor for factor in self.factors.values() if not factor.row_wise]

    def _codings(self, terms: tuple[Term, ...], has_constant: bool) -> list[_Coding]:
        """Apply R's rule: use contrasts where the rest of the term is already in the model."""
        position = {label: i for i, label in enumerate(self.factors)}
        codings = []
        for i, term in enumerate(terms):
            coding = []
            for factor in (self.factors[label] for label in sorted(term, key=position.__getitem__)):
                rest = set(term) - {factor.label}
                full = factor.levels is not None and bool(rest)
                full = full and not any(rest <= set(earlier) for earlier in terms[:i])
                if factor.levels is not None and not has_constant:
                    full = has_constant = True
                coding.append((factor, full))
            codings.append(coding)
        return codings

    def _add(self, term: Term, factors: _Coding, size: int, key: Term = ()) -> None:
        labels = [factor.labels(full) for factor, full in factors]
        start, stop = len(self.names), len(self.names) + math.prod(map(len, labels))
        require_memory(
            8.0 * _COPIES * size * stop,
            f"A design of {size:,} rows and {stop:,} columns",
            f"Use fewer levels or interactions, starting with {':'.join(term)}.",
        )
        if stop > size > 0 and stop - start > 1:
            raise InputError(
                f"{':'.join(term)} has {stop - start:,} columns, too many for {size:,} rows. Merge "
                "levels, or check that the column is not an id."
            )
        slowest_first = [factor.label for factor, _ in reversed(factors)]
        written = [slowest_first.index(label) for label in term]
        self.names += [":".join(parts[i] for i in written) for parts in product(*labels[::-1])]
        self.blocks[key or term] = _Block(factors, start, stop)

    def _lagged_columns(self, term: Term) -> list[int]:
        factors, start, stop = self.blocks[term]
        # Dummies for all levels add up to an intercept, which has no lag.
        base = start + factors[0][0].base if len(factors) == 1 and factors[0][1] else None
        return [column for column in range(start, stop) if column != base]


def _recodes(factor: Factor, column: pd.Series) -> bool:
    """Say whether the factor's levels are the column's own values, as in ``factor(year)``."""
    nodes = list(factor.expression.tree.walk())
    return factor.levels is not None and all(
        node.value == column.name
        if node.kind == "column"
        else not columns_in(node) or _makes_levels(node) or node.value == "astype"
        for node in nodes
    )


def _factors_inside(factor: Factor, column: pd.Series) -> bool:
    """Say whether only the column's own values can go in, as in ``as.numeric(factor(year))``."""
    calls = filter(_makes_levels, factor.expression.tree.walk())
    arguments = (
        argument
        for call in calls
        for argument in call.parts[1 : None if call.parts[0].text == "interaction" else 2]
    )
    return any(node.kind == "column" and node.value == column.name for node in arguments)


def _makes_levels(node: Node) -> bool:
    if node.kind != "call":
        return False
    callee, arguments = node.parts[0], [part.text for part in node.parts[1:]]
    if callee.kind == "attribute" and callee.value == "astype":
        return arguments in (["'category'"], ["str"], ["'str'"])
    return callee.text in _LEVEL_MAKERS
