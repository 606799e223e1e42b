"""Draw from the single-equation model, whatever its outcome, dependence and panel terms."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import InputError, listing, naming
from spldv_py.inputs.layout import block_diagonal
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_further_weights,
    check_number,
    check_start,
)
from spldv_py.inputs.weights.evidence import Evidence
from spldv_py.inputs.weights.matching import match_rows, match_units
from spldv_py.inputs.weights.scaling import checked_weights
from spldv_py.model.dependence import KINDS, Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.outcomes import Outcome
from spldv_py.model.parameters import UNIT_VARIANCE, Parameters
from spldv_py.model.terms.base import Shocks
from spldv_py.model.terms.dynamics import DIFFUSION, PERSISTENCE, Rates, Stable
from spldv_py.model.terms.effects import Effects
from spldv_py.runtime.threads import using_threads
from spldv_py.simulate.sample import (
    Lags,
    Sample,
    check_coefficients,
    check_dependence,
    check_names,
    check_spread,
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
    """The checked weights, regressors and coefficients. ``periods`` is None in a cross-section.

    ``given`` holds a simulator's arguments. One that it lacks counts as None.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = given = defaultdict(lambda: None, given)
        kind = check_choice("model", given["model"], KINDS)
        periods, X = given["periods"], given["X"]
        listw, listw2, other_lags = given["listw"], given["listw2"], given["other_lags"]
        self.periods = None if periods is None else check_count("periods", periods)
        self.coef, self.rng = check_coefficients("coef", given["coef"]), generator(given["seed"])
        weights = checked_weights(listw)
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
        self.regressors, self.lags = frame, Lags.of(given["lag_coef"], frame, self.W)
        self._options = {"model": kind, "listw2": listw2, "other_lags": other_lags}
        self._kind, lags = kind, check_further_weights(kind, listw2, other_lags)
        self._error = None if listw2 is None else self._aligned("listw2", listw2)
        self._lags = {name: self._aligned(f"other_lags[{name!r}]", W) for name, W in lags.items()}
        self.spatial_values = self.checked_spatial(given["lam"])
        self._rates = _check_rates(given["persistence"], given["diffusion"], self.periods)

    def checked_spatial(self, lam: Any) -> Floats:
        """Return a value for each spatial parameter, if the weights admit them together."""
        with using_threads():
            return _check_spatial_values(lam, self.dependence(1))

    def sample(
        self,
        outcome: Outcome,
        estimator: tuple[str, Mapping[str, Any]],
        values: ArrayLike = (),
        columns: Mapping[str, Floats] | None = None,
    ) -> Sample:
        """Draw once. ``values`` are the outcome's own parameters; ``columns`` join the data.

        ``estimator`` names the function that fits the outcome, with the options that it needs.
        """
        sigma2_unit, dynamic = self._given["sigma2_unit"], self._given["dynamic"]
        if self.periods is None and (sigma2_unit is not None or dynamic is not None):
            raise InputError("sigma2_unit and dynamic are for a panel. Give periods= too.")
        variances = (
            [] if sigma2_unit is None else [check_spread("sigma2_unit", sigma2_unit, "a variance")]
        )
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
            self.dependence(self.periods or 1),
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
                regressors = partial(past.beside, X, self.W)
                latent, y = model.history(theta, shocks, self.rng, period, regressors)

        columns = dict(columns or {}) | ({} if effects is None else {"unit_effect": effects[unit]})
        truth = list(zip(model.parameters.names, theta, strict=True))
        at = model.parameters.spatial.stop
        truth[at:at] = self._rates.items()
        check_names(["y", *(name for name, _ in truth), *columns])
        data = self.frame({"y": y.astype(outcome.dtype)}, columns)
        return Sample(
            linear_formula("y", list(self.regressors.columns), self.lags.variables),
            data,
            self._given["listw"],
            true_values(dict(truth)),
            pd.Series(latent, data.index, name="latent"),
            None if effects is None else pd.Series(effects, self._labels, name="unit_effect"),
            self.completed(*estimator, bool(variances), past is not None),
        )

    def _persisted(self, model: LatentModel, theta: Floats, shocks: Shocks) -> Floats:
        """Return y* under latent dynamics, in a process that began long before the first period."""
        parts, dependence = model.parameters, self.dependence(1)
        stable = Stable("dynamics", tuple(self._rates), dependence)
        values = np.append(self.spatial_values, [*self._rates.values()])
        both = Parameters([*dependence.blocks, stable])
        if (reach := max(*both.edges @ values, both.reach(values))) >= 1:
            raise InputError(f"lam, persistence and diffusion are too large. {stable.rule}.")
        earlier = min(math.ceil(math.log(_FORGOTTEN) / math.log(max(reach, 0.1))), _MOST_EARLIER)
        own, lagged = Rates(*self._rates.values())
        sigma = model.outcome.scale(theta[parts.outcome])
        effects, latent = shocks.effects[: self.n], np.zeros(self.n)

        def step(index: Floats, noise: Floats) -> Floats:
            carried = own * latent + lagged * (self.W @ latent)
            return dependence.spread(self.spatial_values, index + effects + carried, noise)

        X, found = self.regressors.iloc[: self.n], []
        drawn, lag_coef = self._given["X"] is None, self._given["lag_coef"]
        for _ in range(earlier):
            X = regressor_frame(None, self.n, X.shape[1], self.rng) if drawn else X
            Z = np.column_stack([np.ones(self.n), X, Lags.of(lag_coef, X, self.W).columns])
            latent = step(Z @ theta[parts.coef], sigma * self.rng.standard_normal(self.n))
        index = shocks.Z @ theta[parts.coef]
        for rows in np.arange(len(index)).reshape(-1, self.n):
            found.append(latent := step(index[rows], shocks.noise[rows]))
        return np.concatenate(found)

    def completed(
        self, name: str, options: Mapping[str, Any], effects: bool = False, dynamic: bool = False
    ) -> tuple[str, dict[str, Any]] | None:
        """Add the options of the dependence and the panel. GMM has only the plain lag model."""
        panel = {} if self.periods is None else {"unit": "unit", "time": "time"}
        if name == "sbinary_gmm":
            return (name, {**options, **panel}) if self._kind == "SAR" and not self._lags else None
        terms = {"effects": "random" if effects else None, "dynamic": dynamic, "likelihood": "ep"}
        if self._rates:
            terms |= {"dynamic": "latent", "diffusion": DIFFUSION in self._rates}
        return name, {**options, **self._options, **panel, **terms}

    def frame(self, outcomes: Mapping[str, Any], columns: Mapping[str, Floats]) -> pd.DataFrame:
        """Lay out a panel's keys, the outcomes, the regressors and then the other columns."""
        if self.periods is not None:
            return long_panel(self.units, self.n, outcomes, self.regressors, columns)
        check_names([*outcomes, *self.regressors, *columns])
        return pd.DataFrame({**outcomes, **self.regressors, **columns}, self.units)

    @property
    def _labels(self) -> pd.Index:
        """The units, named as a panel's column of them is."""
        return self.units.to_flat_index().rename("unit")

    def dependence(self, periods: int) -> Dependence:
        """Return the spatial terms of so many periods."""

        def repeated(W: Sparse) -> Sparse:
            return block_diagonal([W] * periods)

        error = None if self._error is None else repeated(self._error)
        others = {name: repeated(W) for name, W in self._lags.items()}
        return Dependence.of(self._kind, SpatialFilter(repeated(self.W)), error, others)

    def _aligned(self, option: str, listw: Any) -> Sparse:
        """Order further weights as an estimator will, when it matches them to the sample."""
        with naming(option):
            weights, first = checked_weights(listw), self.regressors.iloc[: self.n]
            if self.periods is None:
                match = match_rows(first, weights, takes_unit=False)
            else:
                match = match_units(self._labels, weights, "auto", True, Evidence(first, None))
            if weights.size != self.n:
                raise InputError(f"these weights have {weights.size:,} units, not {self.n:,}.")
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

    def beside(self, X: Floats, W: Sparse, y: Floats) -> Floats:
        """Add to X the regressors that the outcomes make, which are zero in the first period."""
        own = np.column_stack(list(self.outcome.as_regressors(y).values()))
        past = own.reshape(-1, W.shape[0], own.shape[1])[:-1]
        parts = past, np.array([W @ each for each in past]), np.broadcast_to(past[0], past.shape)
        later = np.concatenate(parts[: len(self.coef)], axis=2)
        return np.hstack([X, np.pad(np.concatenate(later), [(W.shape[0], 0), (0, 0)])])


def _check_rates(persistence: object, diffusion: object, periods: int | None) -> dict[str, float]:
    """Return the parameters of latent dynamics by name, or none."""
    if persistence is None and diffusion is None:
        return {}
    if periods is None:
        raise InputError("persistence and diffusion are for a panel. Give periods= too.")
    given = {PERSISTENCE: 0 if persistence is None else persistence, DIFFUSION: diffusion}
    return {name: check_number(name, value) for name, value in given.items() if value is not None}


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
