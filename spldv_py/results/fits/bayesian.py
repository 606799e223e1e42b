"""What every fit by Markov chain Monte Carlo offers."""

import copy
import math
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import (
    ConvergenceWarning,
    EstimateWarning,
    EstimationError,
    InputError,
    SizeError,
    listing,
    warn,
)
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    checked_keywords,
    positions_of,
)
from spldv_py.postestimation.pointwise import Pointwise
from spldv_py.results.fits.base import Specification, UnitEffectsFit, is_by_outcome
from spldv_py.results.plots.estimates import plot_chains
from spldv_py.results.report.arviz import Group, to_arviz
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import estimates_table, format_p_value, posterior_table
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.memory import explaining_shortage
from spldv_py.runtime.threads import computing
from spldv_py.samplers import diagnostics
from spldv_py.samplers.chains import Posterior
from spldv_py.samplers.prior import row_weights
from spldv_py.samplers.support import Support

_HEADINGS = {"estimate": "Mean", "std_error": "Std. dev.", "p_value": "Tail prob."}
# The usual limit, as in R's loo, on the variance of one term of WAIC.
_TRUSTED_PENALTY = 0.4


class BayesianFit(UnitEffectsFit):
    """A posterior, as draws.

    ``params`` and ``bse`` are its means and standard deviations, and intervals are equal-tailed.
    A p-value is twice the smaller of the probabilities on either side of zero; a variance has
    none. The summary also shows medians.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Specification,
        names: Sequence[str],
        posterior: Posterior,
        priors: Sequence[tuple[str, str]],
        unit_labels: pd.Index | None = None,
        fixed: Collection[str] = (),
        cautions: Sequence[str] = (),
    ) -> None:
        # ``unit_labels`` name the first of the posterior's per-unit columns.
        self._free = np.array([name not in fixed for name in names])
        means = np.where(self._free, posterior.flat.mean(axis=0), posterior.flat[0])
        super().__init__(inputs, spec, names, means)
        self._warnings += cautions
        self._chains = posterior
        self._priors = tuple(priors)
        self._unit_labels = unit_labels
        self._r_hat = self._diagnose(diagnostics.r_hat)
        self._ess_bulk = self._diagnose(diagnostics.ess_bulk)
        self._warn_of_short_chains()

    @property
    def converged(self) -> bool:
        """Whether the run finished, with every R-hat at most 1.05 and bulk ESS at least 100."""
        return self._chains.complete and not self._unsettled()

    @property
    def draws(self) -> pd.DataFrame:
        """The kept draws, indexed by chain and draw, with a column for each parameter."""
        chains, draws, _ = self._chains.draws.shape
        index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
        return pd.DataFrame(self._chains.flat, index, list(self._names), copy=True)

    @property
    def unit_effects(self) -> pd.DataFrame | None:
        """Each unit's effect, as a deviation from the intercept; None if the model has none.

        The columns are estimate, std_error, conf_low and conf_high (95%).
        """
        if self._unit_labels is None:
            return None
        units, chains = slice(len(self._unit_labels)), self._chains
        low, high = np.quantile(chains.unit_draws[:, units], [0.025, 0.975], axis=0)
        moments = {"estimate": chains.unit_mean[units], "std_error": chains.unit_sd[units]}
        columns = {**moments, "conf_low": low, "conf_high": high}
        return pd.DataFrame(columns, self._unit_labels.copy(deep=True))

    def diagnostics(self) -> pd.DataFrame:
        """Return a row of convergence diagnostics for each parameter that was sampled.

        The columns are the rank-normalised ``r_hat``, ``ess_bulk``, ``ess_tail``, the ``mcse`` of
        the mean, Geweke's ``geweke_p``, and Raftery and Lewis's dependence factor
        ``raftery_lewis_i``. One that needs longer chains is NaN.

        ``geweke_p`` tests each chain's first 10% against its last 50%, summed into one chi-squared.
        ``raftery_lewis_i`` is how many times more draws the 2.5% quantile needs than independent
        ones, and is rough below 3,746 draws in all. For one chain both equal those of R's coda. The
        others come from arviz-stats.
        """
        rest = (
            diagnostics.ess_tail,
            diagnostics.mcse,
            diagnostics.geweke_p,
            diagnostics.raftery_lewis_i,
        )
        columns = {"r_hat": self._r_hat, "ess_bulk": self._ess_bulk}
        columns |= {statistic.__name__: self._diagnose(statistic) for statistic in rest}
        return pd.DataFrame(columns, self._terms())[self._free]

    @checked_keywords
    def waic(self, *, by_unit: bool = False) -> Any:
        """Estimate how well the model predicts an observation from all the others.

        An observation is a row; in a system, one outcome of a row; and in a duration model, a
        unit's whole history. Compare fits to the same observations; the lower WAIC is the better.
        It is computed on first use.

        Returns
        -------
        Series or DataFrame
            ``waic`` on the scale of a deviance, its ``std_error``, the effective number of
            parameters ``p_waic``, and ``influential_units``: how many observations have a
            ``p_waic`` above 0.4, where the estimate is optimistic. With ``by_unit=True``, each
            observation's ``waic`` and ``p_waic``.

        Notes
        -----
        A probit's terms come from expectation propagation at 400 draws, with unit effects
        integrated out. A system's are given its drawn effects.
        """
        by_unit = check_flag("by_unit", by_unit)
        waic, penalty = self._pointwise.waic()
        if by_unit:
            *outcomes, labels = self._pointwise.axes.values()
            parts = np.column_stack([waic, penalty]).reshape(-1, len(labels), 2)
            tables = [pd.DataFrame(part, labels.copy(), ["waic", "p_waic"]) for part in parts]
            return pd.concat(tables, keys=outcomes[0]) if outcomes else tables[0]
        totals = {
            "waic": waic.sum(),
            "std_error": math.sqrt(len(waic)) * waic.std(),
            "p_waic": penalty.sum(),
            "influential_units": (penalty > _TRUSTED_PENALTY).sum(),
        }
        return pd.Series(totals, name="waic")

    def to_arviz(self) -> Any:
        """Return the draws, the response and the terms of `waic`, in the installed ArviZ's form.

        The groups ``log_likelihood`` and ``unit_effects`` hold only some of the draws. Their
        ``draw`` coordinate says which draws of ``posterior`` they go with.

        The result is an ``InferenceData`` on ArviZ 0.23 and a ``DataTree`` on 1.x. A ``/`` in a
        name becomes ``÷``, and a regressor called ``chain`` or ``draw`` gets a trailing underscore.
        """
        chains, labels, y = self._chains, self._unit_labels, pd.DataFrame(self.y)
        draws = dict(zip(self._names, np.moveaxis(chains.draws, 2, 0), strict=True))
        chain, draw = map(range, chains.draws.shape[:2])

        def drawn(variables: Mapping[str, Floats], kept: Any, **axes: Any) -> Group:
            return Group(variables, {"chain": chain, "draw": kept, **axes})

        observed = {str(name): column.to_numpy() for name, column in y.items()}
        groups = {
            "posterior": drawn({name: draws[name] for name in self._free_names()}, draw),
            "observed_data": Group(observed, {"row": range(len(y))}),
        }
        if labels is not None:
            axes = {"unit": labels}
            if is_by_outcome(labels):
                axes = {"outcome": labels.unique(0), "unit": labels.unique(1)}
            effects = {"effect": chains.unit_draws[:, : len(labels)]}
            groups["unit_effects"] = drawn(effects, chains.stored, **axes)
        try:
            name, values, kept, observations = self._pointwise
            groups["log_likelihood"] = drawn({name: values}, kept, **observations)
        except (EstimationError, SizeError) as error:
            # The sampler needs no factorisation, so it can go where the likelihood cannot.
            warn(f"The export has no log_likelihood. {error}", EstimateWarning)
        return to_arviz(groups)

    @checked_keywords
    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "interval",
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Plot the posterior, and return the axes.

        ``kind="interval"`` shows means and intervals of level ``1 - alpha``. ``"trace"`` and
        ``"density"`` show every chain, on one axes for each of ``terms``, which are by default
        all the parameters sampled; for several, they take and return an array of axes.
        """
        if check_choice("kind", kind, ("interval", "trace", "density")) == "interval":
            return super().plot(ax, terms=terms, alpha=alpha)
        chosen = positions_of(self._free_names() if terms is None else terms, self._names, "terms")
        if held := [self._names[j] for j in chosen if not self._free[j]]:
            raise InputError(f"{listing(held)} was fixed, so it has no {kind}. Leave it out.")
        return plot_chains({self._names[j]: self._chains.draws[:, :, j] for j in chosen}, kind, ax)

    def _known(self, values: pd.Series, effects: pd.Series | None) -> Self:
        """Return a copy whose every draw has these parameters and unit effects; the rest are 0."""
        known, chains = copy.copy(self), self._chains
        known._estimate = values.reindex(self._names, fill_value=0.0).to_numpy()
        units = np.zeros(len(chains.unit_mean))
        if effects is not None and self._unit_labels is not None:
            units[: len(effects)] = effects.loc[self._unit_labels]
        known._chains = replace(
            chains,
            draws=np.broadcast_to(known._estimate, chains.draws.shape),
            unit_mean=units,
            unit_draws=np.broadcast_to(units, chains.unit_draws.shape),
        )
        return known

    @abstractmethod
    def _log_likelihoods(self) -> Pointwise:
        """Return each observation's log-likelihood, given the others, at some of the draws."""

    @cached_property
    def _pointwise(self) -> Pointwise:
        with computing("Pointwise log-likelihood"), explaining_shortage("WAIC"):
            return self._log_likelihoods()

    def _vcov(self) -> Floats:
        centred = self._chains.flat - self._estimate
        return centred.T @ centred / (len(centred) - 1)

    def _inference(self, alpha: float) -> Floats:
        table = posterior_table(self._chains.flat, alpha)
        table[:, 0] = self._estimate
        return table

    def _facts(self) -> list[tuple[str, str]]:
        chains, draws, _ = self._chains.draws.shape
        schedule = self._chains.schedule
        run = f"{draws:,} from each of {chains} chain(s), after a burn-in of {schedule.burn:,}"
        if schedule.thin > 1:
            run += f", keeping 1 in {schedule.thin}"
        if not self._chains.complete:
            run += f" (INCOMPLETE: {schedule.draws:,} were asked for)"
        held = [f"{name} = {value:g}" for name, value in self.params[~self._free].items()]
        return [("Draws", run), *self._priors, *([("Fixed", listing(held))] if held else [])]

    @checked_keywords
    def summary(self, digits: int = 4, *, alpha: float = 0.05) -> Summary:
        """Return a report that prints as text, shows as HTML and has ``to_latex()``."""
        table = self._claims(alpha=alpha).drop(columns="statistic")
        table.insert(1, "Median", np.median(self._chains.flat, axis=0))
        digits = check_count("digits", digits)
        table["p_value"] = [self._tail_text(p, digits) for p in table["p_value"]]
        table["R-hat"] = ["" if np.isnan(value) else f"{value:.3f}" for value in self._r_hat]
        table["ESS"] = ["" if np.isnan(value) else f"{value:,.0f}" for value in self._ess_bulk]
        tables = [estimates_table(table, digits, alpha, headings=_HEADINGS)]
        return self._summary(tables, self._facts())

    def _claims(self, **options: Any) -> pd.DataFrame:
        """Claim no more than the draws can show."""
        table = self.tidy(**options)
        p = table["p_value"]  # one that they cannot resolve is just below their least
        return table.assign(
            p_value=p.mask(p <= self._least_tail, np.nextafter(self._least_tail, 0))
        )

    @property
    def _least_tail(self) -> float:
        return 2 / len(self._chains.flat)

    def _tail_text(self, p: float, digits: int) -> str:
        unresolved = 10**-digits < p <= self._least_tail
        return f"<{p:.2g}" if unresolved else format_p_value(p, digits)

    def _free_names(self) -> list[str]:
        return list(self._terms()[self._free])

    def _diagnose(self, statistic: Any) -> Floats:
        values = np.full(len(self._names), np.nan)
        values[self._free] = statistic(self._chains.draws[:, :, self._free])
        return values

    def _unsettled(self) -> list[str]:
        agree = self._r_hat <= diagnostics.MOST_R_HAT
        settled = agree & (self._ess_bulk >= diagnostics.LEAST_ESS)
        return [
            f"{self._names[j]} (R-hat {self._r_hat[j]:.3f}, ESS {self._ess_bulk[j]:.0f})"
            for j in sorted(np.flatnonzero(self._free & ~settled), key=self._ess_bulk.__getitem__)
        ]

    def _warn_of_bounds(self, supports: Mapping[str, Support]) -> None:
        """Warn of each of these parameters whose posterior is held in by its prior's interval."""
        for name, support in supports.items():
            if self._free[j := self._names.index(name)]:
                self._warn_of(support.caution(name, self._chains.flat[:, j]))

    def _warn_of_short_chains(self) -> None:
        if not self._chains.complete:
            self._warn(
                f"Sampling was interrupted, so the fit is incomplete: it has "
                f"{self._chains.draws.shape[1]:,} of the {self._chains.schedule.draws:,} draws "
                "per chain that were asked for. Run it again before reporting it.",
                ConvergenceWarning,
            )
        elif unsettled := self._unsettled():
            # A row with a huge index holds the parameters still, through its own latent value.
            long_tail = bool(row_weights(self.X.to_numpy()).min() < 0.1)
            advice = " A regressor has far outlying values, which slow the chains: take its log."
            self._warn(
                f"The chains have not converged for {listing(unsettled, most=4)}. R-hat should be "
                f"at most {diagnostics.MOST_R_HAT} and the bulk ESS at least "
                f"{diagnostics.LEAST_ESS}. Raise draws, burn or thin, and look at "
                f'plot(kind="trace").{advice * long_tail}',
                ConvergenceWarning,
            )
