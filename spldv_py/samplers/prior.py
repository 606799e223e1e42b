"""What the user believes before seeing the data, and the defaults for what is left unsaid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import wraps
from numbers import Real
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from spldv_py.arrays import Floats
from spldv_py.errors import InputError, KeywordError, listing

PerCoefficient: TypeAlias = float | Sequence[float] | Mapping[str, float]
Record = TypeVar("Record")

# A prior's precision is added to the data's, which this ratio of deviations would round away.
_TIGHTEST = 1e7
# The prior deviation, on the scale of the index, of any combination of the regressors with a
# root mean square of one. A probit's whole range, from 0.1% to 99.9%, is about six.
INDEX_SD = 5.0
# A value is outlying beyond so many typical distances from its regressor's median. That is 6.7
# standard deviations of a normal regressor, which no sample reaches.
_OUTLYING = 10.0
# The prior deviation of the mean index in a level whose outcomes are all alike. It spans every
# probability that a sample can tell from 0 or 1; twice as much still drew λ towards zero.
_LEVEL_SD = 2.5


def _lists_its_fields(record: type[Record]) -> type[Record]:
    """Make a dataclass answer an unknown keyword with the list of its fields."""
    generated, known = record.__init__, list(record.__annotations__)

    @wraps(generated)
    def checked(self: Record, *args: Any, **given: Any) -> None:
        if unknown := [name for name in given if name not in known]:
            raise KeywordError(
                f"{record.__name__} has no field {unknown[0]!r}. Choose from {', '.join(known)}."
            )
        generated(self, *args, **given)

    record.__init__ = checked  # type: ignore[method-assign, assignment]
    return record


@_lists_its_fields
@dataclass(frozen=True, kw_only=True, repr=False)
class Prior:
    """Prior distributions for the samplers. A field left unset keeps the model's default.

    Parameters
    ----------
    coef_mean, coef_sd : float, sequence or mapping, optional
        Independent normal priors on the coefficients, the intercept included, in the regressors'
        own units: one number for all, one for each in order, or some by name. By default the mean
        is 0 and the covariance 25 (Z′Z/n)⁻¹, which no change of units or origin affects. Rows with
        an outlying value count less in it, and a level that separates the outcomes counts more.
    variance_shape, variance_scale : float, optional
        The inverse-gamma prior on the variance of the unit effects or frailties, with density
        proportional to ``v**(-shape - 1) * exp(-scale / v)``.
    correlation_shape : float, optional
        The LKJ shape of the errors' correlation matrix in `sbinary_system`; 1 is uniform.
    range_shape, range_scale : float, optional
        The gamma prior, with mean ``shape * scale``, on the frailties' range in `sduration`.
    spatial_bounds : (float, float), optional
        The ends of the uniform prior on ``lambda`` or ``rho``, cut to what the weights admit: so
        ``(-math.inf, math.inf)`` is every admissible value. By default the lower end is no further
        from zero than the upper, which gives (−1, 1) for row-standardised weights.

    Raises
    ------
    InputError
        If a deviation, shape or scale is not positive, or the bounds are not in order.

    See Also
    --------
    sbinary_bayes, sbinary_system, sduration : They take it as ``prior``.

    Notes
    -----
    A ``coef_sd`` under about a ten-millionth of the coefficient's scale is refused; ``fixed`` does
    that job.

    Examples
    --------
    >>> Prior(coef_mean={"INC": -0.1}, coef_sd={"INC": 0.05})
    Prior(coef_mean={'INC': -0.1}, coef_sd={'INC': 0.05})
    """

    coef_mean: PerCoefficient | None = None
    coef_sd: PerCoefficient | None = None
    variance_shape: float | None = None
    variance_scale: float | None = None
    correlation_shape: float | None = None
    range_shape: float | None = None
    range_scale: float | None = None
    spatial_bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, value in self._given().items():
            check = {"coef": _per_coefficient, "spatial": _bounds}.get(name.split("_")[0], _number)
            object.__setattr__(self, name, check(name, value))

    def __repr__(self) -> str:
        return f"Prior({', '.join(f'{name}={value!r}' for name, value in self._given().items())})"

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class CoefficientPrior:
    """N(mean, (root′root)⁻¹), and its description for a summary."""

    mean: Floats
    root: Floats
    text: str

    @property
    def precision(self) -> Floats:
        """The inverse of the covariance."""
        return self.root.T @ self.root

    def given(self, held: Floats) -> "CoefficientPrior":
        """Return the prior of the coefficients that are NaN in ``held``, given the others."""
        free = np.isnan(held)
        pull = self.root @ np.nan_to_num(held - self.mean)
        basis, triangle = np.linalg.qr(self.root[:, free])
        shift = solve_triangular(triangle, pull @ basis) if pull.any() else 0
        return replace(self, mean=self.mean[free] - shift, root=self.root[:, free])

    def log_density(self, draws: Floats) -> Floats:
        """Return it at each row of ``draws``, up to a constant."""
        return -np.square((draws - self.mean) @ self.root.T).sum(axis=1) / 2


@dataclass(frozen=True)
class VariancePrior:
    """An inverse gamma."""

    shape: float
    scale: float

    @property
    def text(self) -> str:
        """Its description for a summary."""
        return f"inverse gamma, shape {self.shape:g} and scale {self.scale:g}"

    def log_density(self, variance: Floats) -> Floats:
        """Return that of the variance's logarithm, up to a constant."""
        return -self.shape * np.log(variance) - self.scale / variance


def check_prior(prior: object, paper: Prior, usable: Sequence[str]) -> Prior:
    """Turn the ``prior`` option into a `Prior`.

    ``usable`` holds the prefixes of the fields that this model has a use for, such as "coef".
    """
    if prior is None:
        return Prior()
    if isinstance(prior, str) and prior == "paper":
        return paper
    if not isinstance(prior, Prior):
        raise InputError(f"prior is {prior!r}. Choose None, 'paper' or a spldv_py.Prior(...).")
    if idle := [name for name in prior._given() if not name.startswith(tuple(usable))]:
        raise InputError(
            f"The prior sets {listing(idle)}, and this model has no such parameter. Leave it unset."
        )
    return prior


def sets_covariance(prior: object) -> bool:
    """Say whether the ``prior`` option replaces a default of a variance, correlation or range."""
    if not isinstance(prior, Prior):
        return prior is not None
    return any(name.startswith(("variance", "correlation", "range")) for name in prior._given())


def variance_prior(prior: Prior, shape: float = 0.5, scale: float = 0.05) -> VariancePrior:
    """Fill the unset fields. The default has 95% of its mass above 0.026, and a very long tail."""
    return VariancePrior(prior.variance_shape or shape, prior.variance_scale or scale)


def coefficient_prior(
    prior: Prior, default: "DefaultPrior", names: Sequence[str]
) -> CoefficientPrior:
    """Return the prior on the coefficients of regressors that have full column rank.

    Coefficients with a deviation of their own are independent; the others keep the joint
    distribution that the default gives them.
    """
    mean = np.nan_to_num(_spread("coef_mean", prior.coef_mean, names))
    sd = _spread("coef_sd", prior.coef_sd, names)
    given, rest = np.flatnonzero(~np.isnan(sd)), np.flatnonzero(np.isnan(sd))
    root = np.zeros((len(names), len(names)))
    root[given, given] = 1 / sd[given]
    if given.size:
        _check_width(mean, sd, default.design, names)
    if rest.size:
        # With the given columns first, the trailing block is the root of the rest's marginal.
        triangle = design_root(default.design[:, np.r_[given, rest]])[given.size :, given.size :]
        root[np.ix_(rest, rest)] = triangle / INDEX_SD
    centre = _show(prior.coef_mean or 0.0, "0")
    spread = default.text if prior.coef_sd is None else f"sd {_show(prior.coef_sd, default.text)}"
    return CoefficientPrior(mean, root, f"normal, mean {centre}, {spread}")


def _check_width(mean: Floats, sd: Floats, Z: Floats, names: Sequence[str]) -> None:
    row_error = np.linalg.norm(solve_triangular(design_root(Z), np.eye(len(sd))), axis=1)
    least = np.maximum(row_error, np.abs(mean)) / _TIGHTEST
    if (tight := np.flatnonzero(sd < least)).size:
        raise InputError(
            f"The prior's coef_sd for {names[tight[0]]} is {sd[tight[0]]:g}, too small to compute "
            f"with. Give at least {2 * least[tight[0]]:.0e}, which holds it still just as well."
        )


def design_root(Z: Floats) -> Floats:
    """Return the triangular R with R′R = Z′Z/n, without squaring Z's condition number."""
    return np.asarray(np.linalg.qr(Z, mode="r")) / math.sqrt(len(Z))


def whiten(Z: Floats, prior: CoefficientPrior) -> tuple[Floats, CoefficientPrior, Floats]:
    """Change to orthogonal regressors of unit mean square, so that no scale can hurt a sampler.

    Returns those regressors, the prior on their coefficients, and the matrix that turns their
    coefficients back into those of ``Z``.
    """
    root = design_root(Z)
    back = solve_triangular(root, np.eye(len(root)))
    return Z @ back, CoefficientPrior(root @ prior.mean, prior.root @ back, prior.text), back


def _show(value: PerCoefficient, otherwise: str) -> str:
    if isinstance(value, Mapping):
        named = listing(f"{number:g} for {name}" for name, number in value.items())
        return f"{named} (others: {otherwise})"
    if isinstance(value, Sequence):
        return f"({listing(f'{number:g}' for number in value)})"
    return f"{value:g}"


def _spread(field: str, value: PerCoefficient | None, names: Sequence[str]) -> Floats:
    """Return one number for each coefficient, NaN where none was given."""
    if isinstance(value, Mapping):
        if unknown := [name for name in value if name not in names]:
            raise InputError(
                f"The prior's {field} names {listing(map(repr, unknown))}, which is not a "
                f"coefficient. Choose from {listing(names, most=20)}."
            )
        return np.array([value.get(name, np.nan) for name in names])
    if isinstance(value, Sequence) and len(value) != len(names):
        raise InputError(
            f"The prior's {field} has {len(value)} values for {len(names)} coefficients "
            f"({listing(names, most=20)}). Give one for each, one for all, or a mapping by name."
        )
    return np.full(len(names), np.nan if value is None else value, dtype=float)


def _per_coefficient(field: str, value: Any) -> PerCoefficient:
    """Check every number, and copy them: the caller may change a list or a dict later."""
    if hasattr(value, "items"):
        return {name: _number(field, number) for name, number in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value) == 1:
        return tuple(_number(field, number) for number in value)
    return _number(field, value)


def _number(field: str, value: object) -> float:
    # The limits keep squares and reciprocals finite.
    least, wanted = (-1e100, "a finite") if field == "coef_mean" else (1e-100, "a finite, positive")
    if isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) <= 1e100:
        return float(value)
    raise InputError(f"The prior's {field} is {value!r}. Give {wanted} number.")


def _bounds(field: str, value: Any) -> tuple[float, float]:
    ends = list(value) if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) else []
    if len(ends) == 2 and all(isinstance(end, Real) for end in ends) and ends[0] < ends[1]:
        return float(ends[0]), float(ends[1])
    raise InputError(f"The prior's {field} is {value!r}. Give two numbers in order, like (-2, 1).")


class LogPrior(NamedTuple):
    """The log density of the prior at each draw, up to a constant, in two parts."""

    coefficients: Floats
    covariance: Floats  # of the variances, the correlations and the range


@dataclass(frozen=True, eq=False)
class DefaultPrior:
    """The coefficients' default prior, N(0, 25 (Z′Z/n)⁻¹), kept weak where that formula is not.

    It gives the index a root mean square of about five. A few outlying rows would use all of that
    up, and leave their regressor's coefficient no room; so they get less weight.

    It also gives the coefficient of a dummy for m rows a deviation of 5√(n/m). If the dummy
    separates the outcomes, it can be so large only where nothing spills over, and the room that a
    few such dummies have at λ = 0 would outweigh the data. So each of those levels adds one more
    row to Z.
    """

    design: Floats  # the rows that stand for Z in the formula
    outlying: int = 0
    levels: int = 0

    @classmethod
    def of(cls, Z: Floats, separated: Floats | None = None) -> Self:
        """Adapt the prior to Z. Orthonormal columns ``separated`` span any separating levels."""
        weights = row_weights(Z)
        design, outlying = Z * weights[:, None], int(np.count_nonzero(weights < 1))
        # Where every row is separated there are no levels, and only the common scale is unbounded.
        if separated is None or not 0 < separated.shape[1] < Z.shape[1]:
            return cls(design, outlying)
        # Each of a level's m rows has the leverage 1/m, so that together they count as one.
        root = np.linalg.qr(np.linalg.norm(separated, axis=1)[:, None] * separated, mode="r")
        means = root @ (separated.T @ design)
        rows = np.vstack([design / math.sqrt(len(Z)), means * INDEX_SD / _LEVEL_SD])
        return cls(rows * math.sqrt(len(rows)), outlying, len(means))

    @classmethod
    def joined(cls, equations: Sequence[Self]) -> Self:
        """Give each of several equations the prior that it would have alone."""
        rows = sum(len(each.design) for each in equations)
        return cls(
            block_diag(*(each.design * math.sqrt(rows / len(each.design)) for each in equations)),
            max(each.outlying for each in equations),
            sum(each.levels for each in equations),
        )

    @property
    def text(self) -> str:
        """Its covariance, for a summary."""
        text = f"covariance {INDEX_SD**2:g} (Z'Z/n)^-1"
        if self.outlying:
            text += f", with less weight on {self.outlying:,} outlying row(s)"
        if self.levels:
            text += f", and sd {_LEVEL_SD:g} for the index in {self.levels} separating level(s)"
        return text


def row_weights(Z: Floats) -> Floats:
    """Return the factor that brings each row's most outlying value in to `_OUTLYING`, or 1."""
    farthest = np.full(len(Z), _OUTLYING)
    for column in Z.T:
        distance = np.abs(column - np.median(column))
        # Rows at the median do not count, or a dummy would have no typical distance.
        if distance.any():
            farthest = np.maximum(farthest, distance / np.median(distance[distance > 0]))
    return _OUTLYING / farthest
