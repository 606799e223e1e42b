"""The reader of a choice among alternatives that have no order."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError, listing
from spldv_py.inputs.formula.values import check_distinct, codes_of, is_categorical, levels_of
from spldv_py.inputs.responses.base import Response
from spldv_py.model.outcomes import BINARY, Outcome

MOST_ALTERNATIVES = 12
"""The work grows with the cube of their number."""


class ChoiceResponse(Response):
    """Labels or whole numbers, in the order of R's ``factor``. y counts them from 0."""

    alternatives: list[Hashable]

    def outcome(self, data: pd.DataFrame, rows: Ints) -> Outcome:
        """Return the probit, which each comparison of two alternatives is."""
        return BINARY

    def _learn(self, values: pd.Series) -> None:
        levels = values.cat.categories.tolist() if is_categorical(values) else levels_of(values)
        if len(levels) > MOST_ALTERNATIVES:
            raise InputError(
                f"The response {self.label} has {len(levels):,} different values, and a choice "
                f"takes at most {MOST_ALTERNATIVES}. Merge the rare ones or, for a number, use "
                "stobit (left=None if it is not censored)."
            )
        try:
            check_distinct(levels, f"The response {self.label}", strict=True)
        except InputError as error:
            codes, labels = pd.factorize(values)
            counts = np.bincount(codes)
            folded = np.array([" ".join(str(x).split()).casefold() for x in labels])
            usual = ((folded == folded[:, None]) * counts).argmax(axis=1)
            odd = values.index[usual[codes] != codes]
            where = f" The rarer spellings are in rows {listing(odd)}." if len(odd) else ""
            raise InputError(f"{error}{where}") from None
        # A column with missing values holds its whole numbers as floats.
        self.alternatives = [int(x) if isinstance(x, float) and x % 1 == 0 else x for x in levels]

    def check(self, outcome: Outcome, y: Floats, Z: Floats, rows: pd.Index) -> None:
        """Refuse an alternative that nobody chose, whose utility would be minus infinity."""
        counts = np.bincount(y.astype(int), minlength=len(self.alternatives))
        if np.count_nonzero(counts) < 2:
            raise InputError(
                f"The response {self.label} is constant: it is {self.alternatives[int(y[0])]!r} in "
                "every row used. Check how it is coded, and any subset."
            )
        if empty := [self.alternatives[k] for k in np.flatnonzero(counts == 0)]:
            raise InputError(
                f"Nobody chose {listing(map(repr, empty))}: none of the {len(y):,} rows used has "
                f"it as {self.label}, so its coefficients cannot be estimated. Drop it with "
                f".cat.remove_categories({empty})."
            )

    def _coded(self, values: pd.Series) -> Floats:
        codes = codes_of(values, self.alternatives, f"The response {self.label}")
        if codes.min(initial=0) < 0:
            raise InputError(
                f"The response {self.label} has no value in rows {listing(values.index[codes < 0])}"
                ". Check the domain of its functions."
            )
        return codes.astype(float)
