"""The options of ``impacts()`` that every kind of fit shares, and the groups of ``by=``."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs, find_column
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_flag,
    check_number,
    check_seed,
    positions_of,
)
from spldv_py.postestimation.uncertainty import correlation_spectrum

# Each period costs a step, and none but a random walk is still moving after so many.
_LONGEST_HORIZON = 200


class _Unstated(int):
    """A default that can be told from the same number given by the caller."""


DEFAULT_DRAWS = _Unstated(100)
"""The fewest draws that impacts take. A caller's own ``R`` gives plain draws, with fixed seeds."""


@dataclass(frozen=True)
class ImpactOptions:
    """The options of `impacts`. Those of the type Any are checked later, against the model."""

    vcov: Any
    vce: Any
    het: bool
    atmeans: bool
    type: str
    R: int | None  # None leaves the number and the kind of draws to us
    approximation: bool
    pw: int
    tol: float
    empirical: bool
    seed: np.random.SeedSequence
    variables: Any
    change: Any
    by: Any
    on: str
    contrast: str | None
    at: Any
    elasticity: bool
    horizon: Any = 0
    draws: Floats | None = None  # given values of θ, to use in place of simulated ones
    along: tuple[str, Sequence[Any]] | None = None  # for mean predictions at a variable's values
    by_deviation: bool = False  # R's definition: the error is the draws' standard deviation
    as_ratios: bool = False  # whether to report the exponentials

    @classmethod
    def check(
        cls, measures: Sequence[str], contrasts: Sequence[str | None], **given: Any
    ) -> "ImpactOptions":
        """Check one value for each field, given the fit's choices for ``on`` and ``contrast``."""
        flags = "het", "atmeans", "approximation", "empirical", "elasticity"
        given.update(
            {name: check_flag(name, given[name]) for name in flags},
            type=check_choice("type", given["type"], ("mc", "delta")),
            R=None if isinstance(given["R"], _Unstated) else check_count("R", given["R"], least=2),
            pw=check_count("pw", given["pw"], least=0),
            on=check_choice("on", given["on"], measures),
            contrast=check_choice("contrast", given["contrast"], contrasts),
            tol=0.0 if given["tol"] == 0 else check_number("tol", given["tol"], above=0),
            seed=check_seed(given["seed"]),
        )
        _horizons(given["horizon"])
        if given["elasticity"] and given["contrast"]:
            raise InputError('R\'s spldv has no elasticities. Leave contrast="spldv" out.')
        return cls(**given)

    @property
    def horizons(self) -> tuple[float, ...]:
        """The numbers of periods, in order. The long run is infinity."""
        return _horizons(self.horizon)

    @property
    def is_path(self) -> bool:
        """Whether the horizons came as a list, and so get a level of the index."""
        return _is_list(self.horizon)

    def refuse_covariances(self) -> None:
        """Refuse what only a point estimate can honour: a Bayesian fit has its own draws."""
        given = {
            "vcov": self.vcov is not None,
            "vce": self.vce is not None,
            'type="delta"': self.type == "delta",
            "empirical": self.empirical,
        }
        if refused := [name for name, used in given.items() if used]:
            raise InputError(
                "The impacts of a Bayesian fit are evaluated at its posterior draws, so "
                f"{listing(refused)} cannot apply. Leave it out."
            )


def _is_list(given: object) -> bool:
    return isinstance(given, Collection) and not isinstance(given, str)


def _horizons(given: Any) -> tuple[float, ...]:
    each = list(given) if _is_list(given) else [given]
    for value in each or [given]:
        is_count = isinstance(value, Integral) and not isinstance(value, bool)
        if not (0 <= value <= _LONGEST_HORIZON if is_count else str(value) == "long"):
            raise InputError(
                f"horizon has {value!r:.40}. Give a whole number of periods from 0 to "
                f'{_LONGEST_HORIZON}, "long" for the steady state, or a list of those.'
            )
    return tuple(sorted({np.inf if isinstance(value, str) else int(value) for value in each}))


def check_prediction(
    type: object, types: Sequence[str], vce: object = None, **flags: object
) -> str:
    """Check the ``type``, the ``vce`` and the flags of any fit's ``predict``."""
    type = check_choice("type", type, types)
    for name, value in flags.items():
        check_flag(name, value)
    if flags["se"] and type == "class":
        raise InputError('A class has no standard error. Use type="response" with se=True.')
    if vce is not None and not flags["se"]:
        raise InputError("vce chooses the standard errors. Give se=True, or leave vce out.")
    return type


def check_vcov(vcov: object, names: Sequence[str], tol: float) -> Floats:
    """Return a covariance of the parameters as an array. A frame is matched by its labels."""
    matrix = _square_matrix(_in_order(vcov, names), names)
    variances = np.diag(matrix)
    scale = np.sqrt(np.abs(np.outer(variances, variances)))
    if (np.abs(matrix - matrix.T) > 1e-6 * scale).any():
        raise InputError("vcov is not symmetric. Give the covariance matrix of the estimates.")
    matrix = (matrix + matrix.T) / 2
    if (variances < 0).any() or matrix[variances == 0].any() or _is_indefinite(matrix, tol):
        raise InputError(
            f"The covariance of the estimates is not positive semi-definite, within tol={tol:g}. "
            "Give another vcov or vce, or raise tol if the cause is rounding."
        )
    return matrix


def _is_indefinite(matrix: Floats, tol: float) -> bool:
    values = correlation_spectrum(matrix)[0]
    return bool(len(values) and values[0] < -tol * values[-1])


def _in_order(vcov: object, names: Sequence[str]) -> object:
    if not isinstance(vcov, pd.DataFrame) or vcov.shape != (len(names),) * 2:
        return vcov
    columns = _label_order(vcov.columns, names, np.arange(len(names)))
    return vcov.iloc[_label_order(vcov.index, names, columns), columns]


def _label_order(labels: pd.Index, names: Sequence[str], unlabelled: np.ndarray) -> np.ndarray:
    if pd.api.types.is_integer_dtype(labels):
        return unlabelled
    positions = positions_of(labels, names, "vcov")
    if len(set(positions)) < len(names):
        raise InputError(f"vcov names a parameter twice. Label it with {listing(names, 30)}.")
    return np.argsort(positions)


def _square_matrix(vcov: object, names: Sequence[str]) -> Floats:
    wanted = f"Give a {len(names)} x {len(names)} matrix for {listing(names, 30)}."
    try:
        matrix = np.array(vcov, dtype=float)
    except (TypeError, ValueError):
        hint = f" To choose an estimator of it, use vce={vcov!r}." if isinstance(vcov, str) else ""
        raise InputError(f"vcov is not a matrix of numbers. {wanted}{hint}") from None
    if matrix.shape != (len(names),) * 2:
        raise InputError(f"vcov has the shape {matrix.shape}. {wanted}")
    if not np.isfinite(matrix).all():
        raise InputError(f"vcov has missing or infinite entries. {wanted}")
    return matrix


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of ``by=``. Without it there is one group, and ``labels`` is None."""

    labels: pd.Index | None = None
    shares: Sparse | None = None

    @classmethod
    def of(cls, inputs: Inputs, by: object) -> "Groups":
        """Group the observations by a column of the data, in the order of its sorted values."""
        if by is None:
            return cls()
        if not isinstance(by, str):
            raise InputError(f"by is a {type(by).__name__}. Give the name of one column.")
        codes, labels = pd.factorize(find_column(inputs.data, by).iloc[inputs.rows], sort=True)
        if (codes < 0).any():
            raise InputError(
                f"The column {by!r} is missing in rows {listing(inputs.index[codes < 0])}. "
                "Give those rows a group of their own, and fit again."
            )
        shares = csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
        return cls(pd.Index(labels, name=by), shares)

    def mean(self, values: Floats) -> Floats:
        """Average within each group, along the last axis."""
        if self.shares is None:
            return values.mean(axis=-1, keepdims=True)
        means = self.shares @ values.reshape(-1, values.shape[-1]).T
        return means.T.reshape(*values.shape[:-1], len(means))

    def cells(self, n: int) -> tuple[Ints, int]:
        """Return the group of each of the n rows, and the number of groups."""
        if self.shares is None:
            return np.zeros(n, int), 1
        return self.shares.tocsc().indices.astype(int), self.shares.shape[0]

    def index(self, rows: pd.Index) -> pd.Index:
        """Label a table that has, for each of ``rows``, one row per group."""
        return rows if self.labels is None else crossed(rows, self.labels)


def crossed(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Repeat the ``inner`` labels under each of the ``outer`` ones.

    The levels keep the table's own order, so pandas counts it as sorted and can slice it.
    """
    positions = np.divmod(np.arange(len(outer) * len(inner)), len(inner))
    levels: list[Any] = []
    codes: list[Any] = []
    for index, at in zip((outer, inner), positions, strict=True):
        for level in range(index.nlevels):
            numbers, labels = index.get_level_values(level).factorize()
            levels.append(labels)
            codes.append(numbers[at])
    return pd.MultiIndex(levels, codes, names=[*outer.names, *inner.names])
