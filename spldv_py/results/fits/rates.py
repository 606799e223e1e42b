"""What a fit of counts offers beyond any other: ratios, and smoothed rates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from spldv_py.errors import InputError
from spldv_py.inputs.options import check_number, checked_keywords
from spldv_py.model.outcomes import Counts
from spldv_py.postestimation.single.prediction import smoothed_rates
from spldv_py.results.fits.assessment import AssessedFit
from spldv_py.results.impacts import Impacts
from spldv_py.results.report.tables import INTERVAL_COLUMNS
from spldv_py.runtime.threads import computing


class RatesFit(AssessedFit):
    """The methods that only a fit by `scount` can answer."""

    @checked_keywords
    def ratios(
        self,
        *,
        variables: str | Sequence[str] | None = None,
        change: Mapping[str, tuple[Any, Any]] | None = None,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        vce: str | None = None,
        type: str = "mc",
        seed: int | np.random.Generator = 0,
        horizon: int | str | Sequence[int | str] = 0,
    ) -> Impacts:
        """Return the rate ratios of a count model, or the odds ratios of a binomial one.

        They are the exponentials of ``impacts(on="latent")``, whose options they take. So
        ``total`` is ``direct`` times ``indirect``, and 1 is no effect. The errors and any effects
        are held fixed.

        Examples
        --------
        >>> import spldv_py as sp
        >>> fit = sp.scount("SID74 ~ NW", *sp.datasets.load_sids(), exposure="BIR74")
        >>> print(f"{fit.ratios(change={'NW': (0.3, 0.4)}).total['estimate'].item():.2f}")
        1.22
        """
        ratio = self._counts("ratios", "impacts()").ratio
        given = {"variables": variables, "change": change, "by": by, "at": at, "horizon": horizon}
        with computing("Impacts"):
            options = self._impact_options(on="latent", type=type, seed=seed, vce=vce, **given)
            return replace(self._impacts(replace(options, as_ratios=True)), _quantity=ratio)

    @checked_keywords
    def smoothed(self, alpha: float = 0.05, *, vce: str | None = None) -> pd.DataFrame:
        """Return each row's rate given every count, its own included: what a disease map shows.

        A row with few cases is drawn toward its regressors and its neighbours, and one with many
        keeps nearly its own rate. The negative binomial's own noise is no part of the rate.

        Returns
        -------
        DataFrame
            With the data's index, and the columns estimate, std_error, conf_low and conf_high, per
            unit of exposure or per trial. The interval, of level ``1 - alpha``, includes the
            error of the parameters. ``plot_map(values="smoothed")`` draws the estimate.
        """
        outcome = self._counts("smoothed", "predict(conditional=True)")
        alpha, estimate = check_number("alpha", alpha, 0, 1), self._with_covariance(vce)
        with computing("Smoothed rates"):
            table = smoothed_rates(self._index_model(conditional=True), outcome, estimate, alpha)
        return self._inputs.labelled(table, INTERVAL_COLUMNS)

    def _maps(self) -> dict[str, tuple[str, Callable[[], Any]]]:
        return super()._maps() | {
            "smoothed": ("Smoothed rate", lambda: self.smoothed()["estimate"])
        }

    def _counts(self, method: str, instead: str) -> Counts:
        if "rate" not in (outcome := self._inputs.outcome).measures:
            raise InputError(
                f"{method}() is for the rates of scount, and this is a fit of the "
                f"{outcome.title} model. Use {instead}."
            )
        return cast(Counts, outcome)
