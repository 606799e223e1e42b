"""What a simulator returns, and the steps that the simulators share."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import InputError, collected_warnings, listing
from spldv_py.inputs.options import check_number, check_seed, check_start, finite_array
from spldv_py.results.pickles import Stored
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.filter import SpatialFilter


@dataclass(frozen=True, eq=False, repr=False)
class Sample(Stored):
    """Simulated data, with all that is needed to fit them and to judge the fit.

    Attributes
    ----------
    formula : str, or list of str for a system
        The model that generated the data.
    data : pandas.DataFrame
        The response and the regressors.
    listw : object
        The weights to give to the estimator.
    truth : pandas.Series
        The true parameters, under the names that a fit gives them.
    latent : pandas.Series, or DataFrame for a system
        The latent outcome behind each row of ``data``.
    unit_effects : pandas.Series, or DataFrame for a system
        Each unit's true effect; None in a model without them.
    """

    formula: Any
    data: pd.DataFrame
    listw: Any
    truth: pd.Series
    latent: Any = None
    unit_effects: Any = None
    _estimator: tuple[str, Mapping[str, Any]] | None = None  # that fits it, with its options

    @cached_property
    def true_impacts(self) -> pd.Series:
        """The impacts at the true parameters, by default options, indexed as their ``tidy()`` is.

        With unit effects they are given the sample's outcomes, as a fit's are. A system's
        are given the true effects, and a duration model's are hazard ratios.
        """
        if self._estimator is None:
            raise InputError("This sample does not record its model. Simulate it again.")
        name, options = self._estimator
        with collected_warnings():
            estimator = getattr(import_module("spldv_py"), name)
            fit = partial(estimator, self.formula, self.data, self.listw, **options)
            if name in ("sbinary_system", "sduration"):
                # A sampler has no start to stay at, so a few of its draws are overwritten.
                effects = self.unit_effects.unstack() if np.ndim(self.unit_effects) == 2 else None
                impacts = fit(draws=4, burn=0, chains=1)._known(self.truth, effects).impacts()
            else:
                found = fit(start=self.truth, maxiter=0)
                # No error is wanted, so any small covariance will do.
                impacts = found.impacts(type="delta", vcov=1e-10 * np.eye(len(found.params)))
        return impacts.tidy()["estimate"].rename(impacts._quantity)

    def __repr__(self) -> str:
        truth = ", ".join(f"{name}={value:g}" for name, value in self.truth.items())
        return f"Sample({self.formula!r}, {len(self.data):,} rows, truth: {truth})"


def generator(seed: int | np.random.Generator) -> np.random.Generator:
    """Return the caller's generator, or a new one from a whole number."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(check_seed(seed))


def true_values(values: Mapping[str, float]) -> pd.Series:
    """Label the true parameters."""
    return pd.Series(values, name="truth", dtype=float)


def check_coefficients(name: str, coef: object) -> Floats:
    """Return ``coef`` as a vector of one or more finite numbers."""
    if (values := finite_array(coef)) is None or values.ndim != 1 or not values.size:
        raise InputError(f"{name} is {coef!r}. Give a sequence of one or more finite numbers.")
    return values


def check_spread(name: str, given: object, kind: str = "a number") -> float:
    """Return a variance or a deviation, which may be zero."""
    if (value := check_number(name, given)) < 0:
        raise InputError(f"{name} is {value:g}. Give {kind}, 0 or more.")
    return value


def check_dependence(name: str, value: object, spatial: SpatialFilter) -> float:
    """Return a spatial parameter, if the weights admit it."""
    lam = check_number(name, value)
    if not spatial.admits(lam):
        low, high = spatial.bounds
        raise InputError(
            f"{name} is {lam:g}, and these weights admit only values strictly between "
            f"{low:.4g} and {high:.4g}. Choose one inside, or row-standardise the weights."
        )
    return lam


def regressor_frame(X: Any, rows: int, columns: int, rng: np.random.Generator) -> pd.DataFrame:
    """Check the caller's regressors, or draw standard normal ones; unnamed ones are x1, x2, ..."""
    names = [f"x{number}" for number in range(1, columns + 1)]
    if X is None:
        return pd.DataFrame(rng.standard_normal((rows, columns)), columns=names)
    try:
        frame = pd.DataFrame(X).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must be a table or an array of numbers: {error}") from None
    if frame.shape == (rows, columns + 1) and (frame.iloc[:, 0] == 1).all():
        frame = frame.iloc[:, 1:]  # a design matrix, with its intercept
    if frame.shape != (rows, columns):
        raise InputError(
            f"X has shape {frame.shape}, and the weights and coefficients call for "
            f"{(rows, columns)}. Give one column per slope, and none for the intercept."
        )
    if not np.isfinite(frame.to_numpy()).all():
        raise InputError("X has missing or infinite values. Fill them in.")
    if not all(isinstance(name, str) for name in frame.columns):
        frame.columns = pd.Index(names)
    return frame


def linear_formula(response: str, regressors: Sequence[str], lagged: Sequence[str] = ()) -> str:
    """Write the formula with an intercept and one plain term per regressor.

    >>> linear_formula("y", ["x1", "house value"])
    'y ~ x1 + `house value`'
    """
    own, lags = (
        " + ".join(x if x.isidentifier() else f"`{x}`" for x in part)
        for part in (regressors, lagged)
    )
    return f"{response} ~ {own or '1'}{' | ' if lags else ''}{lags}"


class Lags(NamedTuple):
    """The spatially lagged regressors of a simulator, with their coefficients."""

    variables: list[str]
    columns: pd.DataFrame
    coef: Floats

    @classmethod
    def of(cls, lag_coef: object, regressors: pd.DataFrame, W: Sparse) -> "Lags":
        """Check ``lag_coef``: a value for each regressor, or for some by name, or None."""
        names = list(regressors.columns)
        values = check_start(lag_coef, names, "lag_coef")
        variables = [name for name, value in zip(names, values, strict=True) if not np.isnan(value)]
        periods = np.split(regressors[variables].to_numpy(), len(regressors) // W.shape[0])
        labels = [f"lag_{name}" for name in variables]
        check_names([*names, *labels])
        columns = pd.DataFrame(np.vstack([W @ X for X in periods]), regressors.index, labels)
        return cls(variables, columns, values[~np.isnan(values)])

    @property
    def truth(self) -> dict[str, float]:
        """The coefficients, under a fit's names."""
        return dict(zip(self.columns.columns, self.coef, strict=True))

    @property
    def values(self) -> Floats:
        """What they add to each row's latent value."""
        return self.columns.to_numpy() @ self.coef


def check_names(names: Sequence[str]) -> None:
    """Refuse a regressor that is called like another column, or like a parameter."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"X has a column called {listing(repeated)}, and that name is taken. Rename it."
        )


def long_panel(
    ids: pd.Index | None,
    n: int,
    outcomes: Mapping[str, Any],
    regressors: pd.DataFrame,
    columns: Mapping[str, Floats],
    taken: Iterable[str] = (),
) -> pd.DataFrame:
    """Lay out ``unit``, ``time``, the outcomes, the regressors and then the other columns.

    Rows come period by period. ``taken`` are the other names that a regressor must not have.
    """
    check_names(["unit", "time", *outcomes, *regressors, *columns, *taken])
    period, unit = np.divmod(np.arange(len(regressors)), n)
    keys = {"unit": unit if ids is None else ids.take(unit), "time": period + 1}
    return pd.DataFrame({**keys, **outcomes, **regressors.reset_index(drop=True), **columns})
