"""The readers of counts, with their exposures or their trials."""

from abc import ABC
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import InputError, InputWarning, listing, warn
from spldv_py.inputs.formula.evaluation import Expression
from spldv_py.inputs.formula.terms import added
from spldv_py.inputs.formula.values import is_categorical, is_text
from spldv_py.inputs.responses.base import Response
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.inputs.row_variables import Computed, Numbers, RowVariable, as_numbers
from spldv_py.inputs.tables import any_of, missing_in, take
from spldv_py.model.outcomes import Binomial, Counts, NegativeBinomial, Outcome, Poisson

# Up to here a float holds every whole number.
_LARGEST_COUNT = 2.0**53


class CountResponse(Response, ABC):
    """Numbers of cases. Its one row variable holds the sizes."""

    family: ClassVar[type[Counts]]

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the sizes of these rows, if they can hold the rows' cases."""
        sizes = self.row_variables[0]
        size, labels = self._sizes(data, rows), data.index[rows]
        if (wrong := ~((size >= 0) & np.isfinite(size))).any():
            raise InputError(
                f"The {sizes.option} cannot be negative or infinite, as in rows "
                f"{listing(labels[wrong])}. Give the numbers themselves, and not their logarithms."
            )
        self._check_room(self._cases(data, rows), size, labels)
        return self.family(size)

    def _sizes(self, data: pd.DataFrame, rows: Ints) -> Floats:
        return np.array(self.row_variables[0].read(data, rows), float)

    def _check_room(self, y: Floats, size: Floats, labels: pd.Index) -> None:
        if (empty := (y > 0) & (size == 0)).any():
            raise InputError(
                f"The response {self.label} has cases where the exposure is zero, in rows "
                f"{listing(labels[empty])}. Correct the exposure, or make those counts missing and "
                'pass na_action="latent".'
            )

    def _cases(self, data: pd.DataFrame, rows: Ints) -> Floats:
        """Return the response in these rows, or NaN where the data does not hold it."""
        y, columns = np.full(len(rows), np.nan), self.expression.columns
        if all(name in data.columns or name in data.index.names for name in columns):
            known = ~any_of(missing_in(data, columns), len(data))[rows]
            if known.any():
                y[known] = self.read(take(data, columns, rows[known]))
        return y

    def _coded(self, values: pd.Series) -> Floats:
        y = np.array(as_numbers(values, f"The response {self.label}"))
        self._refuse(
            y < 0, values, "is negative", "A code for no answer should be a missing value."
        )
        self._refuse(~(y < _LARGEST_COUNT), values, "is no finite count", "Check its values.")
        return y

    def _refuse(self, wrong: Bools, values: pd.Series, fault: str, remedy: str) -> None:
        if wrong.any():
            rows = listing(values.index[wrong])
            raise InputError(f"The response {self.label} {fault} in rows {rows}. {remedy}")

    def check(self, outcome: Outcome, y: Floats, Z: Floats, rows: pd.Index) -> None:
        """Check the counts, and warn of any that are not whole."""
        super().check(outcome, y, Z, rows)
        if (broken := np.abs(y - y.round()) > 1e-9 * (1 + y)).any():
            warn(
                f"The response {self.label} is not a whole number in rows {listing(rows[broken])}. "
                "That is fine for cases that were shared out among areas. If it is a rate or a "
                f"share, give the counts instead, with {self.row_variables[0].option}=.",
                InputWarning,
            )

    def notes(self) -> list[tuple[str, str]]:
        """Say where the sizes come from."""
        sizes = self.row_variables[0]
        return [] if sizes.given is None else [(sizes.option.capitalize(), f"{sizes.given}")]


class PoissonResponse(CountResponse):
    """Cases over an exposure, which R's ``offset()`` may give as its logarithm."""

    family = Poisson

    def __init__(self, label: str, expression: Expression, *, size: object) -> None:
        super().__init__(label, expression)
        if _paired(expression):
            raise InputError(f'{label} holds successes and failures. Pass family="binomial".')
        self.row_variables = (Numbers("exposure", size, 1.0, "exposure"),)

    def take_offset(self, offset: Expression) -> None:
        """Read the exposure from the formula."""
        if self.row_variables[0].given is not None:
            raise InputError(
                "The formula has an offset, and exposure is given too, which would count it twice. "
                "Keep one of them."
            )
        self.row_variables = (Computed("exposure", offset, f"exp({offset.tree.text})"),)

    def _sizes(self, data: pd.DataFrame, rows: Ints) -> Floats:
        size = super()._sizes(data, rows)
        if not isinstance(self.row_variables[0], Computed):
            return size
        with np.errstate(over="ignore"):
            size = np.exp(size)
        if np.isinf(size).any():
            raise InputError(
                f"The offset is too large in rows {listing(data.index[rows[np.isinf(size)]])}. It "
                "is the logarithm of the exposure, as in offset(log(births))."
            )
        return size


class NegativeBinomialResponse(PoissonResponse):
    """The same, for the negative binomial."""

    family = NegativeBinomial


class BinomialResponse(CountResponse):
    """Successes in trials, or R's ``cbind(successes, failures)``, or any binary response."""

    family = Binomial
    _labels: BinaryResponse | None = None

    def __init__(self, label: str, expression: Expression, *, size: object) -> None:
        sizes: RowVariable = Numbers("trials", size, 1.0, "trials")
        if pair := _paired(expression):
            if size is not None:
                raise InputError(f"{label} holds the trials already. Leave trials out.")
            expression, trials = pair
            label = expression.tree.text
            sizes = Computed("trials", trials, trials.tree.text)
        super().__init__(label, expression)
        self.row_variables = (sizes,)

    def take_offset(self, offset: Expression) -> None:
        """Refuse it."""
        raise InputError(
            'An offset is an exposure, which family="binomial" does not take. Give trials=, or '
            "enter the variable as a regressor and hold its coefficient at 1 with fixed=."
        )

    def _learn(self, values: pd.Series) -> None:
        if (is_text(values) or is_categorical(values)) and self.row_variables[0].given is None:
            self._labels = BinaryResponse(self.label, self.expression)
            self._labels._learn(values)

    def _coded(self, values: pd.Series) -> Floats:
        return self._labels._coded(values) if self._labels else super()._coded(values)

    def _check_room(self, y: Floats, size: Floats, labels: pd.Index) -> None:
        if (beyond := y > size).any():
            single = self.row_variables[0].given is None
            remedy = "Each row is one trial, unless you give trials=." if single else "Check both."
            raise InputError(
                f"The response {self.label} has more cases than trials in rows "
                f"{listing(labels[beyond])}. {remedy}"
            )

    def notes(self) -> list[tuple[str, str]]:
        """Say where the trials come from, or which label is a success."""
        return self._labels.notes() if self._labels else super().notes()


def _paired(expression: Expression) -> tuple[Expression, Expression] | None:
    """Return the successes and the trials, if the response is a call of ``cbind``."""
    tree = expression.tree
    if tree.kind != "call" or tree.parts[0].text != "cbind":
        return None
    parts = [part.parts[0] if part.kind == "keyword" else part for part in tree.parts[1:]]
    if len(parts) != 2:
        raise InputError(f"{tree.text} needs two columns: the successes, and the failures.")
    cases, others = parts
    trials = added(cases, others)
    if others.kind == "binary" and others.value == "-" and others.parts[1].text == cases.text:
        trials = others.parts[0]  # which is known even where the cases are not
    return Expression(cases, expression.captured), Expression(trials, expression.captured)


READERS: dict[str, type[PoissonResponse | BinomialResponse]] = {
    "poisson": PoissonResponse,
    "negbin": NegativeBinomialResponse,
    "binomial": BinomialResponse,
}


def size_option(family: str, exposure: Any, trials: Any) -> tuple[str, Any]:
    """Return the name and value of the option that this family takes, and refuse the other."""
    given = {"exposure": exposure, "trials": trials}
    own, other = ("trials", "exposure") if family == "binomial" else ("exposure", "trials")
    if given[other] is not None:
        families = '"poisson" or "negbin"' if family == "binomial" else '"binomial"'
        raise InputError(
            f"{other} is for family={families}, and family={family!r} takes {own}. Change one."
        )
    return own, given[own]
