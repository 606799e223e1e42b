"""The likelihood-ratio test, and what makes two fits comparable."""

import math
from typing import Any, NamedTuple

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning, EstimationError, InputError, listing, warn
from spldv_py.inputs.options import checked_keywords
from spldv_py.results.fits.base import check_fit
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.inference.hypothesis import TestResult, chi_squared_test
from spldv_py.results.inference.statsmodels_fit import StatsmodelsFit, is_statsmodels

_NAME = "Likelihood-ratio test"
# Log-likelihoods that differ by less than this are equal, as far as the optimiser can tell.
_SLACK = 1e-3
# Simulation error in the statistic past which its p-value is in doubt.
_NOISY = 0.5


@checked_keywords
def lr_test(restricted: Any, full: Any) -> TestResult:
    """Test a model against a larger one that contains it, by the ratio of their likelihoods.

    Parameters
    ----------
    restricted, full
        Fits of `sbinary_ris` or `sbinary_transition`, on the same rows and weights and with the
        same ``likelihood``. The first has fewer regressors or more ``fixed`` parameters. A spatial
        error model is also contained in the lag model that has all its regressors lagged.
        ``restricted`` may be a probit fitted by statsmodels; or both may be its probits or logits.

    Returns
    -------
    TestResult
        With ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> import spldv_py as sp
    >>> model = ("CRIMED ~ INC + HOVAL", *sp.datasets.load_col_old())
    >>> test = sp.lr_test(sp.sbinary_ris(*model, fixed={"lambda": 0}), sp.sbinary_ris(*model))
    >>> test.df, test.p_value < 0.05
    (1, True)
    """
    if is_statsmodels(restricted) or is_statsmodels(full):
        return _test_statsmodels(restricted, full)
    small, large = _maximum("restricted", restricted), _maximum("full", full)
    _check_same_sample(small, large)
    df = small.df_resid - large.df_resid
    _check_smaller(small._free.sum(), large._free.sum())
    _check_same_likelihood(small, large)
    _check_nested(small, large)
    return chi_squared_test(_NAME, _statistic(small.llf, small.llf_se, large), df)


def _test_statsmodels(restricted: Any, full: Any) -> TestResult:
    """Test a non-spatial model against one of ours, or against a larger one like it."""
    if not is_statsmodels(restricted):
        raise InputError(
            "full is a statsmodels fit, which contains no spatial model. Give the smaller model "
            "first, or fit both with statsmodels."
        )
    small = _statsmodels_maximum("restricted", restricted)
    if is_statsmodels(full):
        plain = _statsmodels_maximum("full", full)
        _check_same_size(len(small.y), len(plain.y))
        rows = np.arange(len(small.y)) if np.array_equal(small.y, plain.y) else None
        link, count = plain.link, plain.X.shape[1]
        outer = _Indices(plain.names, plain.X, plain.offset)
    else:
        large = _maximum("full", full)
        _check_same_size(len(small.y), large.nobs)
        _check_contains_independence(large)
        rows = small.rows_like(large._inputs)
        link, count, outer = large.model.link, int(large._free.sum()), _indices(large)
    if rows is None:
        raise _other_response()
    if small.link != link:
        raise _not_nested(f"restricted is a {small.link} and full is a {link}")
    _check_smaller(small.X.shape[1], count)
    needed = np.column_stack([small.X[rows], small.offset[rows] - outer.offset])
    names = [*small.names, "the fixed coefficients"]
    if missing := [names[at] for at in _outside(needed, outer.columns)]:
        raise _not_nested(f"full cannot reproduce {listing(missing)}")
    llf = small.statistics()["llf"]
    statistic = 2 * (full.llf - llf) if is_statsmodels(full) else _statistic(llf, 0.0, full)
    return chi_squared_test(_NAME, max(float(statistic), 0.0), count - small.X.shape[1])


def _statsmodels_maximum(name: str, value: object) -> StatsmodelsFit:
    fit = StatsmodelsFit.check(name, value)
    if not fit.is_maximum_likelihood:
        raise InputError(
            f"{name} was fitted with case weights, a penalty or constraints. Fit it without them."
        )
    if not fit.converged:
        raise _not_converged(name)
    if np.linalg.matrix_rank(fit.X / np.linalg.norm(fit.X, axis=0).clip(1e-300)) < fit.X.shape[1]:
        raise InputError(f"The regressors of {name} are collinear. Remove the redundant ones.")
    return fit


def _check_contains_independence(fit: LikelihoodFit) -> None:
    """Refuse a fit that holds a parameter other than a coefficient away from zero."""
    for name, value, free in zip(fit._names, fit._estimate, fit._free, strict=True):
        if not free and value != 0 and name not in fit._inputs.names:
            raise _not_nested(f"full fixes {name} at {value:g}, and restricted has it at zero")


def _check_smaller(restricted: int, full: int) -> None:
    if restricted >= full:
        raise InputError(
            f"restricted has {restricted} free parameters and full has {full}. "
            "Give the smaller model first; compare models of one size by their aic."
        )


def _maximum(name: str, value: object) -> LikelihoodFit:
    fit = check_fit(name, value)
    if not isinstance(fit, LikelihoodFit):
        raise InputError(
            f"{name} has no maximised likelihood: it is a fit of '{fit._title()}'. Use "
            "sbinary_ris or sbinary_transition, or, for GMM, the fit's wald_test()."
        )
    if not fit.converged:
        raise _not_converged(name)
    return fit


def _not_converged(name: str) -> InputError:
    return InputError(f"{name} did not converge, so its likelihood is no maximum. Fit it again.")


def _check_same_sample(small: LikelihoodFit, large: LikelihoodFit) -> None:
    _check_same_size(small.nobs, large.nobs)
    if not np.array_equal(small._inputs.y, large._inputs.y):
        raise _other_response()


def _check_same_size(restricted: int, full: int) -> None:
    if restricted != full:
        raise InputError(
            f"restricted has {restricted:,} observations and full has {full:,}. Fit both to "
            'the same rows; with na_action="omit", drop the incomplete rows first.'
        )


def _other_response() -> InputError:
    return InputError(
        "The two fits differ in their response, or in the rows or weights it was matched to. "
        "Fit both to the same data and weights."
    )


def _independent(fit: LikelihoodFit) -> bool:
    """Tell whether the fit is a plain probit, for which weights and simulator do not matter."""
    return not fit._free[-1] and fit._estimate[-1] == 0


def _check_same_likelihood(small: LikelihoodFit, large: LikelihoodFit) -> None:
    if _independent(small):
        return
    ours, theirs = _likelihood(small), _likelihood(large)
    if differing := [name for name in ours if name in theirs and ours[name] != theirs[name]]:
        shown = listing(f"{name} ({ours[name]!r} and {theirs[name]!r})" for name in differing)
        raise InputError(
            f"The fits compute their likelihoods differently: {shown}. Give both the same options."
        )
    if abs(small._inputs.W - large._inputs.W).max() > 1e-10:
        raise InputError(
            "The fits use different weights, so neither contains the other. Compare their aic."
        )


def _likelihood(fit: LikelihoodFit) -> dict[str, object]:
    """Return the options that decide which function is maximised."""
    options = fit.model.options
    names = ["likelihood"]
    if options["likelihood"] == "spldv":
        names += ["R", "varcov"]
    if options["likelihood"] in ("spldv", "ghk"):
        names += ["approximation", "pw"] if options.get("approximation") else ["approximation"]
    return {name: options.get(name) for name in names}


class _Indices(NamedTuple):
    """The linear indices that a model can reach: ``offset`` plus any mix of ``columns``."""

    names: list[str]
    columns: Floats
    offset: Floats


def _indices(fit: LikelihoodFit) -> _Indices:
    Z, free = fit._inputs.Z, fit._free[:-1]
    names = [name for name, chosen in zip(fit._inputs.names, free, strict=True) if chosen]
    return _Indices(names, Z[:, free], Z[:, ~free] @ fit._estimate[:-1][~free])


def _check_nested(small: LikelihoodFit, large: LikelihoodFit) -> None:
    kinds = small._names[-1], large._names[-1]
    if not large._free[-1] and (small._free[-1] or small._estimate[-1] != large._estimate[-1]):
        raise _not_nested(f"full fixes {kinds[1]}, and restricted does not fix it at that value")
    inner, outer = _indices(small), _indices(large)
    names = [*inner.names, "the fixed coefficients"]
    needed = np.column_stack([inner.columns, inner.offset - outer.offset])
    if kinds[0] != kinds[1] and not _independent(small):
        if kinds[0] == "lambda":
            raise _not_nested("a spatial error model contains no spatial lag model")
        # Filtering an error model by I − ρW gives a lag model in Z and WZ.
        needed = np.hstack([needed, small._inputs.W @ np.column_stack(inner[1:])])
        names += [f"the spatial lag of {name}" for name in names]
    if missing := [names[at] for at in _outside(needed, outer.columns)]:
        raise _not_nested(f"full cannot reproduce {listing(missing)}")


def _outside(columns: Floats, basis: Floats) -> list[int]:
    """List the columns that are no combination of those of ``basis``."""
    orthonormal = np.linalg.qr(basis)[0]
    left = np.linalg.norm(columns - orthonormal @ (orthonormal.T @ columns), axis=0)
    return np.flatnonzero(left > 1e-6 * np.linalg.norm(columns, axis=0)).tolist()


def _not_nested(cause: str) -> InputError:
    return InputError(
        f"The restricted model is not nested in the full one: {cause}. Compare their aic instead."
    )


def _statistic(llf: float, llf_se: float, large: LikelihoodFit) -> float:
    """Return the statistic, given the restricted log-likelihood and its simulation error."""
    statistic = 2 * (large.llf - llf)
    noise = 2 * math.hypot(llf_se, large.llf_se)
    if statistic < -2 * _SLACK - 4 * noise:
        raise EstimationError(
            f"The full model has the lower log-likelihood ({large.llf:.4f} against "
            f"{llf:.4f}), so it is not at its maximum. Give it the other's estimates "
            "as start."
        )
    if noise > _NOISY:
        warn(
            f"The statistic, {statistic:.2f}, has a simulation error of about {noise:.2f}. Fit "
            'both models with a larger R, or with likelihood="ep".',
            EstimateWarning,
        )
    if large.model.options["likelihood"] == "spldv":
        warn(
            'likelihood="spldv" maximises an objective that is not the likelihood, so the '
            'chi-squared p-value is only a guide. Fit both models with likelihood="guided".',
            EstimateWarning,
        )
    return max(statistic, 0.0)
