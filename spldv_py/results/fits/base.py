"""What every fitted model offers, and the record of what was fitted."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimateWarning, InputError, SpldvWarning, warn
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_flag, check_number, checked_keywords, positions_of
from spldv_py.postestimation.changes import values_along
from spldv_py.postestimation.options import DEFAULT_DRAWS, ImpactOptions
from spldv_py.results.impacts import Impacts
from spldv_py.results.pickles import FrozenOptions, Stored
from spldv_py.results.plots.axes import Axes
from spldv_py.results.plots.estimates import plot_curves, plot_estimates, plot_units
from spldv_py.results.report.plug_in import labelled_data, offer_default_statistics, portable_labels
from spldv_py.results.report.rows import ModelColumn, Place, places_of
from spldv_py.results.report.summary import Summary
from spldv_py.results.report.tables import TIDY_COLUMNS, Table
from spldv_py.results.terms import Term, terms_of
from spldv_py.runtime.threads import computing

AnyFit = TypeVar("AnyFit", bound="Fit")


@dataclass(frozen=True)
class Specification:
    """What was fitted: a fit's ``model``.

    Attributes
    ----------
    kind : str
        The model, such as ``"SAR"`` or ``"SEM"``: R's ``fit$model``.
    link : str
        The link, such as ``"probit"``.
    options : mapping
        The estimator's options, as they were used. Each is also an attribute: ``model.nins``.
    endog_names : str
        The response.
    exog_names : tuple of str
        The parameters.
    """

    kind: str
    link: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    endog_names: str = ""
    exog_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", FrozenOptions(self.options))

    def __getattr__(self, name: str) -> Any:
        if name == "data":
            return labelled_data([self.endog_names, *self.exog_names])
        # Unpickling looks up attributes before there are any, so go through __dict__.
        options = self.__dict__.get("options", {})
        if name not in options:
            raise AttributeError(f"The model has no {name!r}. Its options: {', '.join(options)}.")
        return options[name]


class Fit(Stored, ABC):
    """A fitted model. It is read-only: every frame or array that it hands out is a copy."""

    def __init__(
        self, inputs: Inputs, spec: Specification, names: Sequence[str], estimate: Floats
    ) -> None:
        self._inputs = inputs
        self._names = tuple(names)
        self._estimate = np.array(estimate, dtype=float)
        response = spec.endog_names or inputs.response
        self._spec = replace(spec, endog_names=response, exog_names=self._listed_names)
        self._warnings: list[str] = []

    # What a kind of fit supplies.

    @property
    @abstractmethod
    def converged(self) -> bool:
        """Whether the optimiser or sampler reached its goal."""

    @abstractmethod
    def _title(self) -> str:
        """Name the model and the estimator, in one line."""

    @abstractmethod
    def _vcov(self) -> Floats:
        """Return the (p, p) covariance of the estimates."""

    @abstractmethod
    def _inference(self, alpha: float) -> Floats:
        """Return the (p, 6) columns of `tidy`."""

    @abstractmethod
    def _impacts(self, options: ImpactOptions) -> Impacts:
        """Compute the impacts."""

    def _impact_choices(self) -> tuple[Sequence[str], Sequence[str | None]]:
        """Return what the options ``on`` and ``contrast`` of `impacts` may be."""
        return ("response",), (None,)

    @property
    def _listed(self) -> Ints:
        """The positions in θ, in the order in which the user sees the parameters."""
        return np.arange(len(self._names))

    @property
    def _joint_inputs(self) -> Inputs:
        """The regressors of every equation."""
        return self._inputs

    def _mean_predictions(self, options: ImpactOptions, alpha: float) -> tuple[pd.DataFrame, str]:
        """Return the table that ``options.along`` asks for, and what it predicts."""
        found = self._impacts(options)
        return found._table("total", alpha), found._quantity

    def _cautions(self, vce: str | None = None) -> list[str]:
        """Return the remarks that follow it into impacts and tables, under this ``vce``."""
        return []

    def _facts(self) -> list[tuple[str, str]]:
        """Return the summary's (label, text) rows that are particular to this kind of fit."""
        return []

    def _statistics(self) -> dict[str, float]:
        """Return the measures of fit for `glance` and tables: llf, aic, bic, objective..."""
        return {}

    def _notes(self) -> list[str]:
        """Return the remarks that go below the summary."""
        return self._cautions()

    def _variances(self) -> Sequence[int]:
        """Return the positions of variances, deviations and ranges, which cannot be negative."""
        return ()

    def _claims(self, **options: Any) -> pd.DataFrame:
        """Return `tidy`, with the p-values that may earn stars in a comparison."""
        return self.tidy(**options)

    # What it can call.

    def _warn(self, message: str, category: type[SpldvWarning]) -> None:
        """Warn now, and again in every summary."""
        self._warnings.append(message)
        warn(message, category)

    def _warn_of(self, *cautions: str | None) -> None:
        """Warn that the estimate should not be taken at face value, for each reason given."""
        for caution in filter(None, cautions):
            self._warn(caution, EstimateWarning)

    def _impact_options(self, **given: Any) -> ImpactOptions:
        call = inspect.signature(Fit.impacts).bind(self, **given)
        call.apply_defaults()
        options = ImpactOptions.check(*self._impact_choices(), **call.kwargs)
        if options.horizons != (0,) or options.is_path:
            self._require_dynamics()
        return options

    def _require_dynamics(self) -> None:
        raise InputError(
            "horizon follows a change into later periods, which needs a dynamic panel fitted by "
            'likelihood. Use dynamic="latent" or dynamic=True in sbinary_ris, sordered, stobit or '
            "scount, or leave horizon out."
        )

    @property
    def _equations(self) -> list[tuple[str, Inputs]]:
        """Each equation's name and the design of its own coefficients, if there are several."""
        return []

    def _formula_terms(self) -> list[Term]:
        designs = [(inputs, f"{name}~") for name, inputs in self._equations] or [(self._inputs, "")]
        return [term for design in designs for term in terms_of(*design)]

    def _vce(self, vce: str | None, option: str = "vce") -> str:
        """Name the standard errors."""
        return "posterior"

    def _places(self) -> dict[str, Place]:
        """Give each parameter its place in a comparison."""
        return places_of(self._names, self._equations or [("", self._inputs)])

    def _column(self, label: str, vce: str | None) -> ModelColumn:
        """Return what `compare_models` shows of the fit."""
        spec, errors = self._spec, self._vce(vce, f"vce for {label!r}")
        kind = self._inputs.outcome.described(spec.link).removesuffix(" link")
        footer = {"Response": spec.endog_names, "Model": f"{spec.kind} {kind}"}
        return ModelColumn(
            self._title(),
            self._claims() if vce is None else self._claims(vce=vce),
            self._places(),
            {**footer, "Standard errors": errors, "Converged": "" if self.converged else "NO"},
            {"nobs": self.nobs, **self._statistics()},
            self._inputs,
            self._warnings,
            self._cautions(vce),
            errors == "posterior",
            self._formula_terms(),
        )

    @property
    def _listed_names(self) -> tuple[str, ...]:
        return tuple(self._names[j] for j in self._listed)

    def _terms(self) -> pd.Index:
        return pd.Index(self._listed_names, name="term")

    def _by_term(self, values: np.ndarray, name: str | None = None) -> pd.Series:
        return pd.Series(values[self._listed], self._terms(), name=name)

    def _square(self, values: Floats) -> pd.DataFrame:
        terms, listed = self._terms(), self._listed
        return pd.DataFrame(values[np.ix_(listed, listed)], terms, list(terms))

    def _tidy(self, values: Floats) -> pd.DataFrame:
        table = np.array(values)
        # Zero is on the boundary of a variance's range, where the usual test does not hold.
        table[list(self._variances()), TIDY_COLUMNS.index("p_value")] = np.nan
        return pd.DataFrame(table[self._listed], self._terms(), list(TIDY_COLUMNS), copy=False)

    def _summary(self, tables: list[Table], facts: list[tuple[str, str]]) -> Summary:
        formula, outcome = self.formula, self._inputs.outcome
        kind = outcome.described(self._spec.link)
        rows = [
            ("Formula", formula if isinstance(formula, str) else "; ".join(formula)),
            ("Model", f"{self._spec.kind}, {kind}"),
            ("Observations", f"{self.nobs:,}"),
            *self._inputs.notes,
            *facts,
            ("Converged", "yes" if self.converged else "NO"),
        ]
        notes = [f"Warning: {message}" for message in self._warnings] + self._notes()
        return Summary(self._title(), rows, tables, notes)

    # What the user sees.

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        offer_default_statistics()
        return self._by_term(self._estimate, "estimate")

    def coef(self) -> pd.Series:
        """Return `params`, under R's name."""
        return self.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self.tidy()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.tidy()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter of zero. A variance or a deviation has none."""
        return self.tidy()["p_value"]

    @property
    def nobs(self) -> int:
        """The number of rows fitted whose outcome was seen."""
        return int(np.count_nonzero(~np.isnan(self._inputs.y)))

    @property
    def formula(self) -> Any:
        """The formula, as it was given."""
        return self._inputs.formula

    @property
    def model(self) -> Specification:
        """The kind of model, its link and the options used."""
        return self._spec

    @property
    def y(self) -> Any:
        """The response in the data's row order: 0 and 1, categories counted from 0, or values."""
        return self._inputs.labelled(self._inputs.y, self._inputs.response)

    @property
    def X(self) -> Any:
        """The regressors, lagged ones included, in the data's row order."""
        return self._inputs.labelled(self._inputs.Z, columns=self._inputs.names)

    @property
    def listw(self) -> Any:
        """The weights as used: a sparse array in the data's row order."""
        return self._inputs.listw

    @checked_keywords
    def vcov(self) -> pd.DataFrame:
        """Return the covariance of the estimates."""
        return self._square(self._vcov())

    @checked_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row per parameter, with an interval of level ``1 - alpha``.

        The columns are estimate, std_error, statistic, p_value, conf_low and conf_high.
        """
        return self._tidy(self._inference(check_number("alpha", alpha, 0, 1)))

    @checked_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ends, conf_low and conf_high, of intervals of level ``1 - alpha``."""
        return self.tidy(alpha)[["conf_low", "conf_high"]]

    def glance(self) -> pd.DataFrame:
        """Return one row that describes the fit: model, size, convergence and measures of fit."""
        row = {"model": self._spec.kind, "link": self._spec.link, "nobs": self.nobs}
        return pd.DataFrame([{**row, "converged": self.converged, **self._statistics()}])

    @checked_keywords
    def impacts(
        self,
        *,
        vcov: Any = None,
        vce: str | None = None,
        het: bool = True,
        atmeans: bool = False,
        type: str = "mc",
        R: int = DEFAULT_DRAWS,
        approximation: bool = False,
        pw: int = 5,
        tol: float = 1e-6,
        empirical: bool = False,
        seed: int | np.random.Generator = 0,
        variables: str | Sequence[str] | None = None,
        change: Mapping[str, tuple[Any, Any]] | None = None,
        by: str | None = None,
        on: str = "response",
        contrast: str | None = None,
        at: Mapping[str, Any] | None = None,
        elasticity: bool = False,
        horizon: int | str | Sequence[int | str] = 0,
    ) -> Impacts:
        """Return total, direct and indirect effects. `spldv_py.impacts` explains the options."""
        given = {name: value for name, value in locals().items() if name != "self"}
        with computing("Impacts"):
            return self._impacts(self._impact_options(**given))

    @checked_keywords
    def plot_effect(
        self,
        variable: str,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        values: Sequence[Any] | None = None,
        on: str = "response",
        vce: str | None = None,
        ax: Axes | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Plot the mean prediction as a variable takes each value in every row; return the axes.

        The neighbours' values move too, and the other variables stay as observed. Each category
        or outcome has a curve, with a band of level ``1 - alpha``. ``values`` replaces the
        variable's observed range or levels; the other options are those of `impacts`. A dynamic
        model's past stays as it was.
        """
        alpha = check_number("alpha", alpha, 0, 1)
        values, numeric = values_along(self._joint_inputs, variable, values)
        options = replace(
            self._impact_options(by=by, at=at, on=on, vce=vce), along=(variable, values)
        )
        with computing("Prediction"):
            table, quantity = self._mean_predictions(options, alpha)
        keys = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
        place = len(keys) - 1 - (by is not None)  # the groups come after the variable
        along = pd.Index(values, name=variable, tupleize_cols=False)[keys.pop(place).astype(int)]
        label = f"Mean {quantity}, {100 - 100 * alpha:g}% interval"
        return plot_curves(table.set_index([*keys, along]), ax, label, numeric)

    @checked_keywords
    def plot(
        self,
        ax: Axes | None = None,
        *,
        terms: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Plot the estimates with intervals of level ``1 - alpha``, and return the axes.

        ``terms`` chooses the parameters and their order; by default all are shown, on a scale
        that intercepts, cuts and variances do not set.
        """
        return self._plot(self.tidy(alpha), ax, terms, alpha)

    def _plot(
        self, table: pd.DataFrame, ax: Axes | None, terms: Sequence[str] | None, alpha: float
    ) -> Axes:
        if terms is not None:
            table = table.iloc[positions_of(terms, list(table.index), "terms")]
        label = f"Estimate and {100 * (1 - alpha):g}% interval"
        # These say where the latent scale starts and how wide it is, which is no effect.
        scaled = ~table.index.str.contains(r"(?:^|~)(?:Intercept$|cut\[|log_hazard\[)")
        scaled &= ~table.index.isin([self._names[j] for j in self._variances()])
        return plot_estimates(table, ax, label, self._title(), scaled | (terms is not None))

    # The plug-in interface of the maketables package.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis="columns")

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return portable_labels([self.__maketables_depvar__, *self._names])

    @property
    def __maketables_depvar__(self) -> str:
        return self._spec.endog_names

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in ("N", "ll", "aic", "bic") if self.__maketables_stat__(key)]

    def __maketables_stat__(self, key: str) -> float | None:
        return self.nobs if key == "N" else self._statistics().get("llf" if key == "ll" else key)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        estimates = self.params.rename_axis(None).to_string(float_format="{:.6g}".format)
        return f"<{self._title()}: {self.nobs:,} observations{state}>\n{estimates}"

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A fit is read-only: {name!r} cannot be set.")
        super().__setattr__(name, value)


class UnitEffectsFit(Fit):
    """A fit whose model may have unit effects."""

    @property
    @abstractmethod
    def unit_effects(self) -> pd.DataFrame | None:
        """Each unit's effect, with its 95% interval; None if the model has none."""

    @checked_keywords
    def plot_unit_effects(self, ax: Axes | None = None, *, sort: bool = True) -> Axes:
        """Plot `unit_effects` unit by unit, with their 95% intervals, and return the axes.

        The units run from the lowest effect to the highest, or with ``sort=False`` in the weights'
        order. A system has a colour for each outcome, and is sorted by the first.

        Raises
        ------
        InputError
            If the model has no unit effects.
        """
        if (table := self.unit_effects) is None:
            raise InputError(
                "This model has no unit effects to plot. They need a panel, fitted with "
                'effects="random" or "correlated", or in sduration a frailty.'
            )
        tables = {"": table}
        if is_by_outcome(table.index):
            tables = {name: table.loc[name] for name in table.index.unique("outcome")}
        return plot_units(tables, ax, check_flag("sort", sort))


def is_by_outcome(units: pd.Index) -> bool:
    """Say whether these are a system's labels, which repeat the units under each outcome."""
    return units.nlevels > 1 and units.names[0] == "outcome"


def check_fit(name: str, value: object) -> Fit:
    """Return ``value`` if it is a fit."""
    if isinstance(value, Fit):
        return value
    raise InputError(
        f"{name} is a {type(value).__name__}. Give what an estimator such as sbinary_ris returned."
    )


def check_kind(fit: Fit, kind: type[AnyFit], refusal: str) -> AnyFit:
    """Return a fit of this kind. The ``refusal`` of any other has a place for its title."""
    if not isinstance(fit, kind):
        raise InputError(refusal.format(f"'{fit._title()}'"))
    return fit
