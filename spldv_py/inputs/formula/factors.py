"""Turn the value of one expression into numeric columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.functions import Coded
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
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import require_memory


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

    @cached_property
    def is_column(self) -> bool:
        """Whether it is a numeric column of the data, as it stands."""
        return self.levels is None and self.expression.tree.kind == "column"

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
