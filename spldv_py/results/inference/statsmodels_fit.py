"""A non-spatial probit or logit from statsmodels, as tables and tests read it.

statsmodels is never imported: its results are known by their class names and attributes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.results.report.tables import TIDY_COLUMNS

_LINKS = ("probit", "logit")


def is_statsmodels(value: object) -> bool:
    """Tell whether this is one of statsmodels' models or results."""
    return type(value).__module__.partition(".")[0] == "statsmodels"


@dataclass(frozen=True, eq=False)
class StatsmodelsFit:
    """The results of ``Probit``, ``Logit``, or a binomial ``GLM`` with one of their links."""

    results: Any
    link: str

    @classmethod
    def check(cls, name: str, results: Any) -> "StatsmodelsFit":
        """Wrap the argument called ``name``, if it is such a result."""
        if not hasattr(results, "bse"):
            raise InputError(
                f"{name} is a statsmodels {type(results).__name__}. Give what a model's fit() "
                'returned; for a plain probit\'s impacts, pass fixed={"lambda": 0} to sbinary_ris.'
            )
        model = results.model
        kind = link = type(model).__name__
        if kind == "GLM":
            family, link = type(model.family).__name__, type(model.family.link).__name__
            kind = f"{family} GLM with the {link} link"
            link = link if family == "Binomial" else kind
        if link.lower() not in _LINKS or not np.isin(model.endog, (0, 1)).all():
            raise InputError(
                f"{name} is a statsmodels {kind}. Only a probit or logit of a 0 and 1 outcome is "
                "understood. For another outcome without spatial dependence, pass "
                'fixed={"lambda": 0} to its estimator here.'
            )
        return cls(results, link.lower())

    @property
    def y(self) -> Floats:
        """The (n,) outcomes."""
        return np.asarray(self.results.model.endog, dtype=float)

    @property
    def X(self) -> Floats:
        """The (n, k) regressors."""
        return np.asarray(self.results.model.exog, dtype=float)

    @property
    def offset(self) -> Floats:
        """The (n,) part of the index that has no coefficient."""
        offset = getattr(self.results.model, "offset", None)
        return np.zeros(len(self.y)) if offset is None else np.asarray(offset, dtype=float)

    @property
    def names(self) -> list[str]:
        """The coefficients' names, with the intercept's as we spell it."""
        return ["Intercept" if x == "const" else str(x) for x in self.results.model.exog_names]

    @property
    def response(self) -> str:
        """The outcome's name. Of two labels, a GLM takes the first for 1 and names it."""
        names = self.results.model.endog_names
        return str(names[0] if isinstance(names, list) else names)

    @property
    def converged(self) -> bool:
        """Whether statsmodels' optimiser reached its goal."""
        report = getattr(self.results, "mle_retvals", None) or {}
        return bool(report.get("converged", getattr(self.results, "converged", True)))

    @property
    def is_maximum_likelihood(self) -> bool:
        """Whether the fit has no case weights, penalty or constraints."""
        weights = (getattr(self.results.model, x, 1) for x in ("freq_weights", "var_weights"))
        unweighted = all(np.all(np.equal(each, 1)) for each in weights)
        penalised = type(self.results).__name__.startswith("L1")
        return unweighted and not penalised and not hasattr(self.results, "constraints")

    def statistics(self) -> dict[str, float]:
        """Return llf, aic and bic. A GLM's own ``bic`` is of the deviance, so it is not used."""
        llf, aic = float(self.results.llf), float(self.results.aic)
        count = aic / 2 + llf
        return {"llf": llf, "aic": aic, "bic": count * np.log(len(self.y)) - 2 * llf}

    def tidy(self, others: list[Inputs]) -> pd.DataFrame:
        """Return the columns of a fit's ``tidy()``.

        A regressor that one of ``others`` has under another label, as ``np.log(x)`` is our
        ``log(x)``, takes that label, so that the two share a row of a table.
        """
        results, names = self.results, self.names
        for inputs in others:
            if (rows := self.rows_like(inputs)) is not None:
                names = _relabelled(names, self.X[rows], inputs)
        columns = [results.params, results.bse, results.tvalues, results.pvalues]
        return pd.DataFrame(np.column_stack([*columns, results.conf_int()]), names, TIDY_COLUMNS)

    def rows_like(self, inputs: Inputs) -> Ints | None:
        """Return this fit's row for each of ours, or None if the outcomes are not the same.

        Rows are paired by the data's index and, failing that, by their order.
        """
        if len(self.y) != len(inputs.y):
            return None
        pairings = [np.argsort(inputs.data_order)]
        labels = self.results.model.data.row_labels
        if labels is not None and labels.is_unique and inputs.index.is_unique:
            pairings.insert(0, labels.get_indexer(inputs.index))
        for rows in pairings:
            if rows.min() >= 0 and np.array_equal(self.y[rows], inputs.y):
                return rows
        return None


def _relabelled(names: list[str], X: Floats, inputs: Inputs) -> list[str]:
    labels = list(names)
    for j, column in enumerate(X.T):
        for name, ours in zip(inputs.names, inputs.Z.T, strict=True):
            unmatched = labels[j] not in inputs.names and name not in labels
            if unmatched and np.allclose(column, ours, rtol=1e-9, atol=0):
                labels[j] = name
    return labels
