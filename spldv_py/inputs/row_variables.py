"""Row variables: what a model needs to know of each row, besides its response and regressors.

Each is checked, put in the weights' order and read again for new data by the same few lines of
`prepare` and `assemble`, so a model only has to declare it.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.caller import aligned
from spldv_py.inputs.formula.values import numbers
from spldv_py.inputs.tables import find_column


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
        vector, self.given = aligned(self.option, self.given, data.index), f"({self.option})"
        return {self.given: vector}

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
        column = find_column(data, self.given).iloc[rows]
        if (missing := column.isna().to_numpy()).any():
            raise InputError(
                f"The column {self.given}, given as {self.option}, is missing in rows "
                f"{listing(column.index[missing])}. Fill it in; for a row without that "
                f"{self.kind}, with float('{self.default:g}')."
            )
        return as_numbers(column, f"The column given as {self.option}, {self.given}")


def as_numbers(values: pd.Series, subject: str) -> Floats:
    """Return the numbers in a column, or say that ``subject`` must hold some."""
    try:
        return numbers(values)
    except TypeError:
        raise InputError(
            f"{subject} must hold numbers, and has {listing(map(repr, values.unique()), 3)}. "
            "Convert it with pandas.to_numeric; for ordered labels use sordered."
        ) from None
