"""Row variables: what a model needs to know of each row, besides its response and regressors.

Each is checked, put in the weights' order and read again for new data by the same few lines of
`prepare` and `assemble`, so a model only has to declare it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.scope import aligned
from spldv_py.inputs.formula.values import check_distinct, codes_of, levels_of, numbers
from spldv_py.inputs.tables import find_column, missing_in, refuse_missing, take

# A longer list is taken for the rows' labels.
_MOST_GROUPINGS = 8


class RowVariable(ABC):
    """What the caller gave as ``option``: a column's name, or an array of the rows' values."""

    def __init__(self, option: str, given: Any) -> None:
        self.option, self.given = option, given

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return [self.given] if isinstance(self.given, str) else []

    def bind(self, data: pd.DataFrame, outside: Mapping[str, Any]) -> dict[str, pd.Series]:
        """Return any vectors of the caller's that must join the data as columns."""
        if np.ndim(self.given) != 1:
            return {}
        if len(self.given) != len(data):
            raise InputError(
                f"{self.option} has {len(self.given):,} values, and the data has {len(data):,} "
                "rows. Give one for each row, or the name of a column."
            )
        vector, self.given = aligned(self.option, self.given, data), f"({self.option})"
        return {self.given: vector}

    def require_in(self, data: pd.DataFrame) -> None:
        """Refuse new rows, if they lack what the fit was given as an array."""
        if self.given == f"({self.option})" and self.given not in data:
            raise InputError(
                f"The fit was given its {self.option} as an array, so these rows have none. Add "
                f"it to them as a column called {self.given!r}, or fit with a column's name."
            )

    @abstractmethod
    def read(self, data: pd.DataFrame, rows: Ints) -> Any:
        """Return its values in these rows."""


class Numbers(RowVariable):
    """A number for each row. It may also be one for all, or None for the ``default``."""

    def __init__(
        self, option: str, given: Any, default: float, kind: str, arrays: bool = True
    ) -> None:
        is_number = isinstance(given, Real) and not isinstance(given, bool) and given == given
        if not (
            given is None or isinstance(given, str) or is_number or (arrays and np.ndim(given) == 1)
        ):
            found = repr(given) if np.isscalar(given) else f"a {type(given).__name__}"
            raise InputError(
                f"{option} is {found}. Give a number, the name of a column that holds each row's "
                f"{kind}, or None for no {kind}."
            )
        super().__init__(option, given)
        self.default, self.kind = default, kind

    def read(self, data: pd.DataFrame, rows: Ints) -> Floats:
        """Return the numbers of these rows."""
        if not self.columns:
            return np.full(len(rows), self.default if self.given is None else self.given, float)
        self.require_in(data)
        column = find_column(data, self.given).iloc[rows]
        if (missing := column.isna().to_numpy()).any():
            no_limit = f"; for a row without that {self.kind}, with float('{self.default:g}')"
            remedy = no_limit if np.isinf(self.default) else ', or fit with na_action="omit"'
            raise InputError(
                f"The column {self.given}, given as {self.option}, is missing in rows "
                f"{listing(column.index[missing])}. Fill it in{remedy}."
            )
        return as_numbers(column, f"The column given as {self.option}, {self.given}")


class Computed(RowVariable):
    """A number for each row, from an expression of the formula. ``given`` is how it is shown."""

    def __init__(self, option: str, expression: Expression, given: str) -> None:
        super().__init__(option, given)
        self.expression = expression

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return self.expression.columns

    def read(self, data: pd.DataFrame, rows: Ints) -> Floats:
        """Return the numbers of these rows."""
        text = self.expression.tree.text
        remedy = f" Every row needs {text}, even one whose outcome is not known."
        used = np.isin(np.arange(len(data)), rows)
        refuse_missing(data, missing_in(data, self.columns), used, remedy)
        found = self.expression(take(data, self.columns, rows), learn=not self.expression.summaries)
        values = as_numbers(pd.Series(np.broadcast_to(found, len(rows))), text)
        if np.isnan(values).any():
            raise InputError(
                f"{text} is not a number in rows {listing(data.index[rows[np.isnan(values)]])}. "
                "Check the domain of its functions."
            )
        return values


class Grouping(NamedTuple):
    """Rows that share a normal effect. ``variance`` is the name of its parameter."""

    variance: str
    labels: pd.Index  # named after the grouping
    level: Ints  # each row's place in `labels`


class GroupVariable(RowVariable):
    """One of the groupings in ``groups``, which is known by its column or else by ``name``."""

    def __init__(self, given: Any, name: str) -> None:
        super().__init__(f"groups[{name!r}]", given)
        self.name, self.variance = name, f"sigma2_{name}"

    @classmethod
    def each_of(cls, groups: Any) -> list["GroupVariable"]:
        """Read ``groups``: a column's name, an array, or a short list of either."""
        if groups is None:
            return []
        is_list = isinstance(groups, list | tuple) and len(groups) <= _MOST_GROUPINGS
        found = []
        for number, given in enumerate(groups if is_list else [groups], start=1):
            if not isinstance(given, str) and np.ndim(given) != 1:
                raise InputError(
                    f"groups has {given!r:.40}. Give a column's name, an array with a label for "
                    f"each row, or a list of up to {_MOST_GROUPINGS} of those."
                )
            name = given if isinstance(given, str) else getattr(given, "name", None)
            found.append(cls(given, str(name or f"group{number if is_list else ''}")))
        return found

    def read(self, data: pd.DataFrame, rows: Ints) -> Grouping:
        """Return the levels that these rows have, and each row's."""
        self.require_in(data)
        used = np.zeros(len(data), bool)
        used[rows] = True
        refuse_missing(data, missing_in(data, self.columns), used, " Every row needs its group.")
        column = take(data, self.columns, rows)[self.given]
        levels = levels_of(column)
        check_distinct(levels, f"The grouping {self.name}")
        labels = pd.Index(levels, name=self.name, tupleize_cols=False)
        return Grouping(self.variance, labels, codes_of(column, levels, self.name))


def as_numbers(values: pd.Series, subject: str) -> Floats:
    """Return the numbers in a column, or say that ``subject`` must hold some."""
    try:
        return numbers(values)
    except TypeError:
        raise InputError(
            f"{subject} must hold numbers, and has {listing(map(repr, values.unique()), 3)}. "
            "Convert it with pandas.to_numeric; for ordered labels use sordered."
        ) from None
