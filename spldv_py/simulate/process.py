"""Draw from the single-equation model, whatever its outcome, dependence and panel terms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.layout import block_diagonal
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_further_weights,
    check_number,
    check_start,
)
from spldv_py.inputs.weights.matching import match_rows, match_units
from spldv_py.inputs.weights.moran import Evidence
from spldv_py.inputs.weights.scaling import checked_weights
from spldv_py.model.dependence import KINDS, Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.outcomes import Outcome
from spldv_py.model.parameters import UNIT_VARIANCE, Parameters
from spldv_py.model.terms.base import Shocks
from spldv_py.model.terms.dynamics import Stable
from spldv_py.model.terms.effects import Effects
from spldv_py.model.timeline import DIFFUSION, PERSISTENCE, Rates
from spldv_py.runtime.threads import using_threads
from spldv_py.simulate.sample import (
    Lags,
    Sample,
    check_coefficients,
    check_dependence,
    check_names,
    generator,
    linear_formula,
    long_panel,
    regressor_frame,
    true_values,
)
from spldv_py.spatial.filter import SpatialFilter

# Latent dynamics run before the sample until this share of their start is left, within reason.
_FORGOTTEN, _MOST_EARLIER = 1e-4, 5000


class LatentProcess:
    """The checked weights, regressors and coefficients. ``periods`` is None in a cross-section."""

    def __init__(
        self,
        listw: Any,
        coef: object,
        lam: object,
        model: object,
        listw2: Any,
        other_lags: object,
        X: Any,
        seed: int | np.random.Generator,
        periods: int | None = None,
        lag_coef: object = None,
        persistence: object = None,
        diffusion: object = None,
    ) -> None:
        kind = check_choice("model", model, KINDS)
        self.periods = None if periods is None else check_count("periods", periods)
        self.coef, self.rng = check_coefficients("coef", coef), generator(seed)
        self.listw, weights = listw, checked_weights(listw)
        self.W, self.n = weights.matrix, weights.size
        self.units = pd.RangeIndex(self.n) if weights.ids is None else weights.ids
        frame = regressor_frame(X, (self.periods or 1) * self.n, len(self.coef) - 1, self.rng)
        if self.periods is not None:
            weights.check_numbering()
        else:
            if isinstance(X, pd.DataFrame | pd.Series):
                positions = match_rows(frame, weights, takes_unit=False).positions
                frame = frame.iloc[np.argsort(positions)]
            frame = frame.set_axis(self.units)
        self.regressors, self.lags = frame, Lags.of(lag_coef, frame, self.W)
        self._options = {"model": kind, "listw2": listw2, "other_lags": other_lags}
        self._kind, lags = kind, check_further_weights(kind, listw2, other_lags)
        self._error = None if listw2 is None else self._aligned("listw2", listw2)
        self._lags = {name: self._aligned(f"other_lags[{name!r}]", W) for name, W in lags.items()}
        with using_threads():
            self.spatial_values = _check_spatial_values(lam, self._dependence(1))
        self._rates = _check_rates(persistence, diffusion, self.periods)
        self._lag_coef, self._has_own_X = lag_coef, X is not None

    def sample(
        self,
        outcome: Outcome,
        values: ArrayLike = (),
        sigma2_unit: object = None,
        dynamic: object = None,
        columns: Mapping[str, Floats] | None = None,
        estimator: tuple[str, Mapping[str, Any]] | None = None,
    ) -> Sample:
        """Draw once. ``values`` are the outcome's own parameters; ``columns`` join the data.

        ``estimator`` names the function that fits the outcome, with the options that it needs.
        """
        if self.periods is None and (sigma2_unit is not None or dynamic is not None):
            raise InputError("sigma2_unit and dynamic are for a panel. Give periods= too.")
        variances = [] if sigma2_unit is None else [_check_variance(sigma2_unit)]
        past = None if dynamic is None else _PastEffects(dynamic, outcome, bool(variances))
        if past and self.periods == 1:
            raise InputError("dynamic needs 2 or more periods: the first only supplies the lags.")
        if past and self._rates:
            raise InputError("dynamic and persistence are two different models. Give one of them.")
        added = past.by_name() if past else {}
        period, unit = np.divmod(np.arange(len(self.regressors)), self.n)
        X = np.column_stack([np.ones(len(unit)), self.regressors, self.lags.columns])
        model = LatentModel(
            np.zeros(len(X)),
            np.pad(X, [(0, 0), (0, len(added))]),
            self._dependence(self.periods or 1),
            outcome,
            [Effects(UNIT_VARIANCE, unit)] if variances else [],
            ("Intercept", *self.regressors.columns, *self.lags.columns, *added),
        )
        theta = model.parameters.join(
            self.coef, [*self.lags.coef, *added.values()], self.spatial_values, values, variances
        )
        shocks = model.shocks(theta, self.rng)
        effects = shocks.effects[: self.n].copy() if variances else None
        with using_threads():
            if self._rates:
                latent = self._persisted(model, theta, shocks)
                y = outcome.observe(latent, theta[model.parameters.outcome], self.rng)
            elif past is None:
                latent, y = model.realised(theta, shocks, self.rng)
            else:
                # Wooldridge's effects are independent of the first outcomes, so they start later.
                shocks.effects[period == 0] = 0
                latent, y = model.history(
                    theta,
                    shocks,
                    self.rng,
                    period,
                    lambda y: np.hstack([X, past.columns(y, self.W)]),
                )

        columns = dict(columns or {}) | ({} if effects is None else {"unit_effect": effects[unit]})
        truth, at = (
            [*zip(model.parameters.names, theta, strict=True)],
            model.parameters.spatial.stop,
        )
        truth[at:at] = self._rates.items()
        check_names(["y", *(name for name, _ in truth), *columns])
        data = self._frame(y, outcome.dtype).assign(**columns)
        return Sample(
            linear_formula("y", list(self.regressors.columns), self.lags.variables),
            data,
            self.listw,
            true_values(dict(truth)),
            pd.Series(latent, data.index, name="latent"),
            None if effects is None else pd.Series(effects, self._labels, name="unit_effect"),
            estimator and self._completed(*estimator, bool(variances), past is not None),
        )

    def _persisted(self, model: LatentModel, theta: Floats, shocks: Shocks) -> Floats:
        """Return y* under latent dynamics, in a process that began long before the first period."""
        parts, dependence = model.parameters, self._dependence(1)
        stable = Stable("dynamics", tuple(self._rates), dependence)
        values = np.append(self.spatial_values, [*self._rates.values()])
        if (reach := (Parameters([*dependence.blocks, stable]).edges @ values).max()) >= 1:
            raise InputError(f"lam, persistence and diffusion are too large. {stable.rule}.")
        earlier = min(math.ceil(math.log(_FORGOTTEN) / math.log(max(reach, 0.1))), _MOST_EARLIER)
        (own, lagged), sigma = (
            Rates(*self._rates.values()),
            model.outcome.scale(theta[parts.outcome]),
        )
        effects, latent = shocks.effects[: self.n], np.zeros(self.n)

        def step(index: Floats, noise: Floats) -> Floats:
            carried = own * latent + lagged * (self.W @ latent)
            return dependence.spread(self.spatial_values, index + effects + carried, noise)

        X, found = self.regressors.iloc[: self.n], []
        for _ in range(earlier):
            X = X if self._has_own_X else regressor_frame(None, self.n, X.shape[1], self.rng)
            Z = np.column_stack([np.ones(self.n), X, Lags.of(self._lag_coef, X, self.W).columns])
            latent = step(Z @ theta[parts.coef], sigma * self.rng.standard_normal(self.n))
        index = shocks.Z @ theta[parts.coef]
        for rows in np.arange(len(index)).reshape(-1, self.n):
            found.append(latent := step(index[rows], shocks.noise[rows]))
        return np.concatenate(found)

    def _completed(
        self, name: str, options: Mapping[str, Any], effects: bool, dynamic: bool
    ) -> tuple[str, dict[str, Any]] | None:
        """Add the options of the dependence and the panel. GMM has only the plain lag model."""
        panel = {} if self.periods is None else {"unit": "unit", "time": "time"}
        if name == "sbinary_gmm":
            return (name, {**options, **panel}) if self._kind == "SAR" and not self._lags else None
        terms = {"effects": "random" if effects else None, "dynamic": dynamic, "likelihood": "ep"}
        if self._rates:
            terms |= {"dynamic": "latent", "diffusion": DIFFUSION in self._rates}
        return name, {**options, **self._options, **panel, **terms}

    def _frame(self, y: Floats, kind: type) -> pd.DataFrame:
        if self.periods is not None:
            return long_panel(self.units, y.reshape(-1, self.n), self.regressors, (), kind)
        data = self.regressors.copy()
        data.insert(0, "y", y.astype(kind))
        return data

    @property
    def _labels(self) -> pd.Index:
        """The units, named as a panel's column of them is."""
        return self.units.to_flat_index().rename("unit")

    def _dependence(self, periods: int) -> Dependence:
        def repeated(W: Sparse) -> Sparse:
            return block_diagonal([W] * periods)

        error = None if self._error is None else repeated(self._error)
        others = {name: repeated(W) for name, W in self._lags.items()}
        return Dependence.of(self._kind, SpatialFilter(repeated(self.W)), error, others)

    def _aligned(self, option: str, listw: Any) -> Sparse:
        """Order further weights as an estimator will, when it matches them to the sample."""
        try:
            weights, first = checked_weights(listw), self.regressors.iloc[: self.n]
            if self.periods is None:
                match = match_rows(first, weights, takes_unit=False)
            else:
                match = match_units(self._labels, weights, "auto", True, Evidence(first, None))
            if weights.size != self.n:
                raise InputError(f"these weights have {weights.size:,} units, not {self.n:,}.")
        except InputError as error:
            raise InputError(f"In {option}: {error}") from None
        return weights.matrix[match.positions][:, match.positions].sorted_indices()


class _PastEffects:
    """The coefficients of past outcomes: one each, or one for every category but the first."""

    def __init__(self, given: object, outcome: Outcome, initial: bool) -> None:
        terms = ["previous", "lag_previous", *(["initial"] if initial else [])]
        if not isinstance(given, Mapping) or not set(given) <= set(terms):
            needs = "" if initial else " (initial needs unit effects: give sigma2_unit)"
            raise InputError(
                f"dynamic is {given!r}. Give the coefficients of {listing(terms)} by name, as in "
                f'{{"previous": 0.5}}{needs}.'
            )
        self.outcome, self.suffixes = outcome, list(outcome.as_regressors(np.zeros(1)))
        count = len(self.suffixes)
        self.coef = {term: np.zeros(count) for term in terms}
        for term, value in given.items():
            option = f"dynamic[{term!r}]"
            self.coef[term] = check_coefficients(option, value if np.ndim(value) else [value])
            if len(self.coef[term]) != count:
                each = "" if self.suffixes == [""] else ": one for each category but the first"
                raise InputError(f"{option} is {value!r}. Give {count} number(s){each}.")

    def by_name(self) -> dict[str, float]:
        """Label the coefficients as a fit does."""
        return {
            term + suffix: value
            for term, values in self.coef.items()
            for suffix, value in zip(self.suffixes, values, strict=True)
        }

    def columns(self, y: Floats, W: Sparse) -> Floats:
        """Return the regressors that the outcomes make, which are zero in the first period."""
        own = np.column_stack(list(self.outcome.as_regressors(y).values()))
        past = own.reshape(-1, W.shape[0], own.shape[1])[:-1]
        parts = past, np.array([W @ each for each in past]), np.broadcast_to(past[0], past.shape)
        later = np.concatenate(parts[: len(self.coef)], axis=2)
        return np.pad(np.concatenate(later), [(W.shape[0], 0), (0, 0)])


def _check_rates(persistence: object, diffusion: object, periods: int | None) -> dict[str, float]:
    """Return the parameters of latent dynamics by name, or none."""
    if persistence is None and diffusion is None:
        return {}
    if periods is None:
        raise InputError("persistence and diffusion are for a panel. Give periods= too.")
    given = {PERSISTENCE: 0 if persistence is None else persistence, DIFFUSION: diffusion}
    return {name: check_number(name, value) for name, value in given.items() if value is not None}


def _check_variance(sigma2_unit: object) -> float:
    if (variance := check_number("sigma2_unit", sigma2_unit)) < 0:
        raise InputError(f"sigma2_unit is {variance:g}. Give a variance, 0 or more.")
    return variance


def _check_spatial_values(lam: Any, dependence: Dependence) -> Floats:
    """Return a value for each spatial parameter, if the weights admit them together."""
    if dependence.only is not None and not isinstance(lam, Mapping) and not np.ndim(lam):
        return np.array([check_dependence("lam", lam, dependence.only)])
    values = check_start(lam, dependence.names, "lam")
    if missing := [name for name, x in zip(dependence.names, values, strict=True) if np.isnan(x)]:
        raise InputError(f"lam has no value for {listing(missing)}. Give each parameter one.")
    if not dependence.admits(values):
        shown, region = dependence.describe(values, "g")
        raise InputError(
            f"lam has {shown}, outside the admissible {region}. Choose smaller values."
        )
    return values
