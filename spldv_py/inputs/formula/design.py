"""Build R's design matrix from a formula's terms, for the sample and for any later data."""

import math
from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.functions import Coded
from spldv_py.inputs.formula.scope import columns_in
from spldv_py.inputs.formula.syntax import Node
from spldv_py.inputs.formula.terms import Term, Terms
from spldv_py.inputs.formula.transforms import Columns, CountedContrasts, base_level, coding
from spldv_py.inputs.formula.values import (
    check_distinct,
    codes_of,
    is_categorical,
    is_text,
    levels_of,
    plain,
    refuse_numbers_as_text,
)
from spldv_py.runtime.memory import require_memory

# A fit holds the design, its instruments and their derivatives at once.
_COPIES = 4
_LEVEL_MAKERS = {
    *("factor", "as.factor", "C", "ordered", "as.ordered", "relevel"),
    *("as.character", "interaction", "pd.Categorical"),
}


class Factor:
    """An expression with the columns that it was found to have in the sample."""

    def __init__(self, label: str, expression: Expression, frame: pd.DataFrame) -> None:
        self.label, self.expression = label, expression
        self.levels: list[Hashable] | None = None
        self.base = 0
        value = expression(frame, learn=True)
        value, contrasts = value if isinstance(value, Coded) else (value, None)
        value = self._per_row(value, len(frame))
        if isinstance(value, Columns):
            self.suffixes = value.suffixes
        elif value.dtype.kind in "iuf" and not is_categorical(value):
            self.suffixes = [""]
        else:
            self._learn_levels(value, contrasts)
        self.row_wise = not expression.is_foreign or self._is_row_wise(frame)

    def labels(self, full: bool) -> list[str]:
        """Name the columns; ``full`` gives every level its own instead of contrasts."""
        if full and self.levels is not None:
            return [f"{self.label}[{level}]" for level in self.levels]
        return [self.label + suffix for suffix in self.suffixes]

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        """Return (n, m) numbers, or the (n,) codes of the levels."""
        value = self.expression(frame)
        value = self._per_row(value.values if isinstance(value, Coded) else value, len(frame))
        if isinstance(value, Columns):
            return value.values
        if self.levels is not None:
            return codes_of(value, self.levels, self.label)
        if value.dtype.kind not in "biuf" or is_categorical(value):
            refuse_numbers_as_text(value)
            raise InputError(f"{self.label} held numbers in the fit, and now holds {value.dtype}.")
        return value.to_numpy(float, na_value=np.nan)[:, None]

    def columns(self, read: np.ndarray, full: bool) -> Floats:
        """Return the numbers for what `read` gave. A missing level's row is NaN."""
        if self.levels is None:
            return read
        rows = np.eye(len(self.levels)) if full else self.contrasts
        return np.vstack([rows, np.full(rows.shape[1], np.nan)])[read]

    def _per_row(self, value: Any, size: int) -> Any:
        if isinstance(value, Columns):
            return value
        shape: Any = (len(value),) if isinstance(value, list) else getattr(value, "shape", ())
        if shape[:1] != (size,) or len(shape) > 2 or 0 in shape:
            raise InputError(
                f"The term {self.label} does not have one value for each of the {size:,} rows in "
                f"use: it is a {type(value).__name__} of shape {shape}. Is it a column of the data?"
            )
        if len(shape) == 1:
            return plain(value if isinstance(value, pd.Series) else pd.Series(value, copy=False))
        if np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"The term {self.label} has several columns, not all of them numeric.")
        names = getattr(value, "columns", range(shape[1]))
        return Columns(np.asarray(value, dtype=float), [f"[{name}]" for name in names])

    def _learn_levels(self, value: pd.Series, contrasts: Any) -> None:
        if value.dtype.kind == "b" and not is_categorical(value):
            self.levels, self.contrasts, self.suffixes = [False, True], np.eye(2)[:, 1:], [""]
            return
        self.levels = levels = self._found_levels(value)
        require_memory(
            32.0 * len(levels) * len(value),
            f"Coding the {len(levels):,} levels of {self.label}",
            "Merge levels, or check that the column is not an id.",
        )
        try:
            if isinstance(contrasts, CountedContrasts):
                contrasts = contrasts.for_levels(levels)
            self.contrasts, self.suffixes = coding(levels, contrasts)
            self.base = base_level(levels, contrasts)
        except Exception as error:  # formulaic raises several kinds
            raise InputError(
                f"The contrasts of {self.label} do not fit its levels, {listing(levels)}: {error}"
            ) from error

    def _found_levels(self, value: pd.Series) -> list[Hashable]:
        readable = is_text(value) and pd.api.types.infer_dtype(value).startswith(("str", "mixed"))
        if not is_categorical(value) and not (readable and np.isscalar(value.iloc[0])):
            raise InputError(
                f"{self.label} holds values of type {type(value.iloc[0]).__name__}. Convert it to "
                f"numbers, or write factor({self.label}) for a dummy per value."
            )
        if value.name in self.expression.columns:
            refuse_numbers_as_text(value)
        levels = levels_of(value)
        check_distinct(levels, self.label)
        if len(levels) < 2:
            raise InputError(
                f"{self.label} is constant in the rows used: its only level is {listing(levels)}. "
                "Remove it from the formula."
            )
        return levels

    def _is_row_wise(self, frame: pd.DataFrame) -> bool:
        """Refuse a term that depends on the rows' order, and note one that reads other rows."""
        whole = self.read(frame)
        if not commutes(self.read, frame, whole, np.roll(np.arange(len(frame)), 1)):
            raise order_error(self.label)
        return commutes(self.read, frame, whole, np.arange(len(frame) // 2 + 1))


def commutes(read: Any, frame: pd.DataFrame, whole: np.ndarray, rows: np.ndarray) -> bool:
    """Say whether evaluating on some rows gives what those rows had in the whole."""
    try:
        part = read(frame.iloc[rows])
    except InputError:
        return False
    scale = np.abs(whole[np.isfinite(whole)]).max(initial=0)
    return np.allclose(part, whole[rows], rtol=1e-9, atol=1e-12 * scale, equal_nan=True)


def order_error(label: str) -> InputError:
    """Return the error for an expression whose values do not follow their rows."""
    return InputError(
        f"{label} depends on the order of the rows, or takes its values from outside the data, "
        "and the rows are sorted to match the weights. Add it to the data as a column. Spatial "
        "lags of regressors are written 'y ~ x | x'."
    )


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
            if len(block.factors) == 1 and (factor := block.factors[0][0]).levels is None
            if factor.expression.tree.kind == "column"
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
