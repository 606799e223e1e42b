"""The likelihood-ratio test, and what makes two fits comparable."""

import math
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import EstimateWarning, EstimationError, InputError, listing, warn
from spldv_py.inputs.options import checked_keywords
from spldv_py.results.fits.base import Fit, check_fit
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.inference.hypothesis import TestResult, chi_squared_test

# Log-likelihoods that differ by less than this are equal, as far as the optimiser can tell.
_SLACK = 1e-3
# Simulation error in the statistic past which its p-value is in doubt.
_NOISY = 0.5


@checked_keywords
def lr_test(restricted: Fit, full: Fit) -> TestResult:
    """Test a model against a larger one that contains it, by the ratio of their likelihoods.

    Parameters
    ----------
    restricted, full
        Fits of `sbinary_ris` or `sbinary_transition`, on the same rows and weights and with the
        same ``likelihood``. The first has fewer regressors or more ``fixed`` parameters. A spatial
        error model is also contained in the lag model that has all its regressors lagged.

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
    small, large = _maximum("restricted", restricted), _maximum("full", full)
    _check_same_sample(small, large)
    df = small.df_resid - large.df_resid
    if df <= 0:
        raise InputError(
            f"restricted has {small._free.sum()} free parameters and full has {large._free.sum()}. "
            "Give the smaller model first; compare models of one size by their aic."
        )
    _check_same_likelihood(small, large)
    _check_nested(small, large)
    return chi_squared_test("Likelihood-ratio test", _statistic(small, large), df)


def _maximum(name: str, value: object) -> LikelihoodFit:
    fit = check_fit(name, value)
    if not isinstance(fit, LikelihoodFit):
        raise InputError(
            f"{name} has no maximised likelihood: it is a fit of '{fit._title()}'. Use "
            "sbinary_ris or sbinary_transition, or, for GMM, the fit's wald_test()."
        )
    if not fit.converged:
        raise InputError(f"{name} did not converge, so its likelihood is no maximum. Fit it again.")
    return fit


def _check_same_sample(small: LikelihoodFit, large: LikelihoodFit) -> None:
    if small.nobs != large.nobs:
        raise InputError(
            f"restricted has {small.nobs:,} observations and full has {large.nobs:,}. Fit both to "
            'the same rows; with na_action="omit", drop the incomplete rows first.'
        )
    if not np.array_equal(small._inputs.y, large._inputs.y):
        raise InputError(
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


def _statistic(small: LikelihoodFit, large: LikelihoodFit) -> float:
    statistic = 2 * (large.llf - small.llf)
    noise = 2 * math.hypot(small.llf_se, large.llf_se)
    if statistic < -2 * _SLACK - 4 * noise:
        raise EstimationError(
            f"The full model has the lower log-likelihood ({large.llf:.4f} against "
            f"{small.llf:.4f}), so it is not at its maximum. Give it the other's estimates "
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
