"""The reader of a response that is censored at limits."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.values import is_categorical, is_text
from spldv_py.inputs.responses.base import Response
from spldv_py.inputs.row_variables import Numbers, as_numbers
from spldv_py.model.outcomes import Censored, Outcome

# A number with fewer distinct values has ties everywhere, so a heap at one end shows nothing.
_FEWEST_VALUES, _SMALLEST_HEAP = 10, 5
# A few values beyond a limit may be errors of measurement.
_MANY_BEYOND = 0.05
_CENSORED_TEXT = re.compile(r"\s*([<>≤≥]|(n\.?d\.?|bdl|bql|lo[dq]|not detected)\s*$)", re.I)


class CensoredResponse(Response):
    """Numbers. Each limit is a number, the name of a column, or None."""

    _doubts: Sequence[str] = ()  # found before the values beyond a limit are moved to it

    def __init__(self, label: str, expression: Expression, *, left: object, right: object) -> None:
        super().__init__(label, expression)
        self.row_variables = (
            Numbers("left", left, -np.inf, "limit", arrays=False),
            Numbers("right", right, np.inf, "limit", arrays=False),
        )

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the limits of these rows."""
        left, right = (limit.read(data, rows) for limit in self.row_variables)
        if (crossed := np.flatnonzero(left >= right)).size:
            where = f" in rows {listing(data.index[rows[crossed]])}"
            raise InputError(
                f"The limits cross{where if crossed.size < len(rows) else ''}: left is "
                f"{left[crossed[0]]:g} and right is {right[crossed[0]]:g}. left must be below "
                "right. It is 0 by default; pass left=None for no lower limit."
            )
        return Censored(left, right)

    def _learn(self, values: pd.Series) -> None:
        self._refuse_signs(values)
        y, doubts = self._coded(values), []
        for variable, sign in zip(self.row_variables, (-1, 1), strict=True):
            if not isinstance(limit := variable.given, Real):
                continue
            beyond = y[sign * y > sign * float(limit)]
            many = max(_FEWEST_VALUES, _MANY_BEYOND * len(y))
            if len(np.unique(beyond)) >= _FEWEST_VALUES and len(beyond) >= many and limit not in y:
                doubts.append(self._idle_limit(variable.option, float(limit), len(beyond)))
        self._doubts = doubts

    def _idle_limit(self, side: str, limit: float, count: int) -> str:
        plain = self.expression.tree.kind == "column"
        scale = "" if plain else f" The limit is one of {self.label}, not of what goes into it."
        return (
            f"{side}={limit:g} censors {count:,} values of {self.label} that lie beyond it, and "
            f"none lies on it, so it may not be a limit of the data.{scale} Pass the right limit, "
            f"or {side}=None for none. To censor on purpose, write "
            f"{'pmax' if side == 'left' else 'pmin'}({self.label}, {limit!r}) as the response."
        )

    def _refuse_signs(self, values: pd.Series) -> None:
        """Explain "<2.5". The usual advice for text would make it missing, and bias the fit."""
        if not (is_text(values) or is_categorical(values)):
            return
        signed = [x for x in values.unique() if _CENSORED_TEXT.match(str(x))]
        if signed:
            raise InputError(
                f"The response {self.label} has {listing(map(repr, signed))}, which are censored, "
                "not missing. Replace each by its limit, as pandas.to_numeric(column.astype(str)"
                ".str.lstrip('<>=≤≥ ')) does for a sign, and pass that limit as left= or right=. "
                "If it differs by row, name a column that holds it."
            )

    def check(self, outcome: Outcome, y: Floats, Z: Floats, rows: pd.Index) -> None:
        """Check the outcomes, and look for a limit that was not given."""
        super().check(outcome, y, Z, rows)
        for doubt in self._doubts:
            warn(doubt, InputWarning)
        self._warn_of_heaps(cast(Censored, outcome), y)

    def _warn_of_heaps(self, outcome: Censored, y: Floats) -> None:
        """Warn if many rows share the least or the greatest value, and no limit censors them."""
        values, counts = np.unique(y[outcome.bounds(y).exact], return_counts=True)
        if len(values) < _FEWEST_VALUES:
            return
        heap = max(_SMALLEST_HEAP, len(y) / 50, 3 * counts[1:-1].max())
        ends = {
            "left": (0, "least", y <= outcome.left),
            "right": (-1, "greatest", y >= outcome.right),
        }
        for variable in self.row_variables:
            side, limit = variable.option, variable.given
            end, extreme, censored = ends[side]
            declined = limit in (-np.inf, np.inf) or (side == "left" and limit is None)
            if counts[end] >= heap and counts[end] > censored.sum() and not declined:
                value, none = repr(float(values[end])), "-inf" if end == 0 else "inf"
                warn(
                    f"The response {self.label} is {value}, its {extreme} uncensored value, in "
                    f"{counts[end]:,} rows. If it is censored there, pass {side}={value}. If not, "
                    f"{side}=float('{none}') says so.",
                    InputWarning,
                )

    def _coded(self, values: pd.Series) -> Floats:
        y = np.array(as_numbers(values, f"The response {self.label}"))
        if np.isnan(y).any():
            raise InputError(
                f"The response {self.label} is not a number in rows "
                f"{listing(values.index[np.isnan(y)])}. Check the domain of its functions."
            )
        return y
