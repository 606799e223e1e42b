"""What the reader of any response does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.inputs.formula.design import commutes, order_error
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.functions import Coded
from spldv_py.inputs.formula.transforms import Columns
from spldv_py.inputs.formula.values import plain
from spldv_py.inputs.row_variables import RowVariable
from spldv_py.model.outcomes import Outcome


class Response(ABC):
    """A formula's left side. It learns its coding from the sample, and keeps it for other rows."""

    row_variables: Sequence[RowVariable] = ()
    """What else its outcome needs to know of each row, such as a limit."""

    has_constant = False
    """Whether its outcome's own parameters take the place of the intercept."""

    def __init__(self, label: str, expression: Expression) -> None:
        self.label, self.expression = label, expression

    @abstractmethod
    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return how y follows from y* in these rows."""

    @abstractmethod
    def _coded(self, values: pd.Series) -> Floats:
        """Turn the caller's values into y."""

    def _learn(self, values: pd.Series) -> None:  # noqa: B027
        """Check the sample's values, and keep what is needed to code others."""

    def learn(self, frame: pd.DataFrame) -> Floats:
        """Return the sample's outcomes."""
        values = self._values(frame, learn=True)
        self._learn(values)
        y, rotated = self._coded(values), np.roll(np.arange(len(frame)), 1)
        if self.expression.is_foreign and not commutes(self.read, frame, y, rotated):
            raise order_error(self.label)
        return y

    def read(self, frame: pd.DataFrame) -> Floats:
        """Return the outcomes in other rows."""
        return self._coded(self._values(frame, learn=False))

    def check(self, outcome: Outcome, y: Floats, Z: Floats, rows: pd.Index) -> None:
        """Refuse the sample's seen outcomes if no model could be learnt from them."""
        outcome.check(y, Z, self.label, rows)  # type: ignore[arg-type]

    def take_offset(self, offset: Expression) -> None:
        """Use what the formula has inside ``offset()``, if this outcome can."""
        raise InputError(
            "Offsets are not supported here: they are the exposures of scount. Enter the variable "
            "as an ordinary regressor."
        )

    def notes(self) -> list[tuple[str, str]]:
        """Return the summary's rows about the coding."""
        return []

    def _values(self, frame: pd.DataFrame, learn: bool) -> pd.Series:
        values = self.expression(frame, learn=learn)
        if isinstance(values, Coded):  # ordered(y): contrasts mean nothing for a response
            values = values.values.as_ordered()
        if isinstance(values, Columns) and values.values.shape[1] == 1:
            values = values.values[:, 0]
        if getattr(values, "shape", None) != (len(frame),):
            raise InputError(
                f"The response {self.label} does not have one value for each row. Name one column "
                "of the data, or a condition such as 'x > 35'. For successes and failures, use "
                'scount with family="binomial".'
            )
        return plain(values if isinstance(values, pd.Series) else pd.Series(values))
