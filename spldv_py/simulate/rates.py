"""The simulator of counts."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.options import check_choice, check_number, checked_keywords
from spldv_py.inputs.responses.counts import READERS, size_option
from spldv_py.simulate.process import LatentProcess
from spldv_py.simulate.sample import Sample
from spldv_py.simulate.single import LagCoefficients, SpatialValues


@checked_keywords
def counts(
    listw: Any,
    *,
    coef: Sequence[float],
    lam: SpatialValues,
    sigma: float = 0.5,
    family: Literal["poisson", "negbin", "binomial"] = "poisson",
    alpha: float | None = None,
    exposure: float | Sequence[float] | None = None,
    trials: float | Sequence[float] | None = None,
    model: Literal["SAR", "SEM", "SARAR"] = "SAR",
    listw2: Any = None,
    other_lags: Mapping[str, Any] | None = None,
    periods: int | None = None,
    sigma2_unit: float | None = None,
    dynamic: Mapping[str, float] | None = None,
    persistence: float | None = None,
    diffusion: float | None = None,
    lag_coef: LagCoefficients = None,
    X: Any = None,
    seed: int | np.random.Generator = 0,
) -> Sample:
    """Simulate counts, for `scount`.

    Parameters
    ----------
    listw, coef, lam
        As for `binary`. The latent outcome is the log of the rate, or of the odds.
    sigma : float
        The errors' standard deviation, which may be 0.
    family : {"poisson", "negbin", "binomial"}
    alpha : float, optional
        The negative binomial's dispersion; by default 0.5.
    exposure, trials : float or sequence of float, optional
        A number, or one for each row of the sample. They become the column ``exposure`` or
        ``trials`` of its data: give `scount` that name.
    model, listw2, other_lags, lag_coef
        As for `binary`.
    periods : int, optional
        Draw a panel, laid out as by `panel`.
    sigma2_unit, dynamic, persistence, diffusion
        As for `panel`. Past outcomes enter as they do in `scount`.
    X, seed
        As for `binary`, or for `panel`.

    Returns
    -------
    Sample

    Raises
    ------
    InputError
        If an option belongs to another family or is negative; and as `binary` and `panel` do.

    See Also
    --------
    binary, ordered, censored

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_sids()
    >>> sp.simulate.counts(listw, coef=[-3, 0.2], lam=0.5, exposure=data["BIR74"])
    Sample('y ~ x1', 100 rows, truth: Intercept=-3, x1=0.2, lambda=0.5, sigma=0.5)
    """
    check_choice("family", family, READERS)
    option, given = size_option(family, exposure, trials)
    values = [_spread("sigma", sigma)]
    if family == "negbin":
        values.append(0.5 if alpha is None else _spread("alpha", alpha))
    elif alpha is not None:
        raise InputError(f'alpha is for family="negbin", and family is {family!r}. Change one.')
    process = LatentProcess(
        listw,
        coef,
        lam,
        model,
        listw2,
        other_lags,
        X,
        seed,
        periods,
        lag_coef,
        persistence,
        diffusion,
    )
    size = _sizes(option, given, len(process.regressors))
    columns = {} if given is None else {option: size}
    options = {"family": family, "fixed": {"sigma": sigma}, **{name: name for name in columns}}
    outcome = READERS[family].family(size)
    return process.sample(outcome, values, sigma2_unit, dynamic, columns, ("scount", options))


def _spread(name: str, given: object) -> float:
    if (value := check_number(name, given)) < 0:
        raise InputError(f"{name} is {value:g}. Give a number, 0 or more.")
    return value


def _sizes(option: str, given: Any, rows: int) -> Floats:
    sizes, whole = np.asarray(1 if given is None else given), option == "trials"
    fits = sizes.dtype.kind in "iuf" and sizes.shape in ((), (rows,))
    if not (fits and (np.isfinite(sizes) & (sizes >= 0)).all()) or (whole and (sizes % 1).any()):
        raise InputError(
            f"{option} must be a {'whole ' * whole}number, 0 or more, or one for each of the "
            f"{rows:,} rows."
        )
    return np.full(rows, sizes, dtype=float)
