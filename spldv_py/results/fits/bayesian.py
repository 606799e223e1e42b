"""What every fit by Markov chain Monte Carlo offers."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats
from spldv_py.errors import ConvergenceWarning, EstimateWarning, InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_choice, check_count, checked_keywords, positions_of
from spldv_py.results.fits.base import Specification, UnitEffectsFit, is_by_outcome
from spldv_py.results.plots.estimates import plot_chains
from spldv_py.results.report.arviz import ArvizGroups, to_arviz
from spldv_py.results.report.tables import Table, estimates_table, format_p_value, posterior_table
from spldv_py.samplers import diagnostics
from spldv_py.samplers.chains import Posterior
from spldv_py.samplers.support import Support

_HEADINGS = {"estimate": "Mean", "std_error": "Std. dev.", "p_value": "Tail prob."}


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
    ) -> None:
        # ``unit_labels`` name the first of the posterior's per-unit columns.
        self._free = np.array([name not in fixed for name in names])
        means = np.where(self._free, posterior.flat.mean(axis=0), posterior.flat[0])
        super().__init__(inputs, spec, names, means)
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

    def to_arviz(self) -> Any:
        """Return the draws and the response, in the container of the installed ArviZ.

        Unit effects are stored for only some of the draws, so they have a group of their own,
        ``unit_effects``. Its ``draw`` coordinate says which draws of ``posterior`` they go with.
        """
        groups, dims, coords = self._arviz_contents()
        chains, labels = self._chains, self._unit_labels
        if labels is not None:
            levels = {"unit": labels}
            if is_by_outcome(labels):
                levels = {"outcome": labels.unique(0), "unit": labels.unique(1)}
            shape = len(chains.draws), -1, *map(len, levels.values())
            groups["unit_effects"] = {"effect": chains.unit_draws[:, : len(labels)].reshape(shape)}
            dims, coords = {**dims, "effect": list(levels)}, {**levels, **coords}
        return to_arviz(groups, dims, coords, chains.stored)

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

    def _arviz_contents(self) -> tuple[ArvizGroups, dict[str, list[str]], dict[str, Any]]:
        """Return the groups of variables, the names of their dimensions, and any labels."""
        draws = dict(zip(self._names, np.moveaxis(self._chains.draws, 2, 0), strict=True))
        observed = {str(name): y.to_numpy() for name, y in pd.DataFrame(self.y).items()}
        groups = {
            "posterior": {name: draws[name] for name in self._free_names()},
            "observed_data": observed,
        }
        return groups, {}, {}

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

    def _tables(self, digits: int, alpha: float) -> list[Table]:
        table = self._claims(alpha=alpha).drop(columns="statistic")
        table.insert(1, "Median", np.median(self._chains.flat, axis=0))
        digits = check_count("digits", digits)
        table["p_value"] = [self._tail_text(p, digits) for p in table["p_value"]]
        table["R-hat"] = ["" if np.isnan(value) else f"{value:.3f}" for value in self._r_hat]
        table["ESS"] = ["" if np.isnan(value) else f"{value:,.0f}" for value in self._ess_bulk]
        return [estimates_table(table, digits, alpha, headings=_HEADINGS)]

    def _claims(self, **options: Any) -> pd.DataFrame:
        """Claim no more than the draws can show."""
        table = self.tidy(**options)
        return table.assign(p_value=table["p_value"].clip(lower=self._least_tail))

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
            j = self._names.index(name)
            if self._free[j] and (caution := support.caution(name, self._chains.flat[:, j])):
                self._warn(caution, EstimateWarning)

    def _warn_of_short_chains(self) -> None:
        if not self._chains.complete:
            self._warn(
                f"Sampling was interrupted, so the fit is incomplete: it has "
                f"{self._chains.draws.shape[1]:,} of the {self._chains.schedule.draws:,} draws "
                "per chain that were asked for. Run it again before reporting it.",
                ConvergenceWarning,
            )
        elif unsettled := self._unsettled():
            self._warn(
                f"The chains have not converged for {listing(unsettled, most=4)}. R-hat should be "
                f"at most {diagnostics.MOST_R_HAT} and the bulk ESS at least "
                f"{diagnostics.LEAST_ESS}. Raise draws, burn or thin, and look at "
                'plot(kind="trace").',
                ConvergenceWarning,
            )
