"""The likelihood-ratio test, and what makes two fits comparable."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import EstimateWarning, EstimationError, InputError, listing, warn
from spldv_py.inputs.identification import lie_outside
from spldv_py.inputs.options import checked_keywords
from spldv_py.inputs.stacked import StackedInputs
from spldv_py.results.fits.base import check_fit, check_kind
from spldv_py.results.fits.likelihood import LikelihoodFit, Maximised
from spldv_py.results.inference.hypothesis import TestResult, chi_squared_test
from spldv_py.results.inference.statsmodels_fit import StatsmodelsFit, is_statsmodels

_NAME = "Likelihood-ratio test"
# Log-likelihoods that differ by less than this are equal, as far as the optimiser can tell.
_SLACK = 1e-3
# Simulation error in the statistic past which its p-value is in doubt.
_NOISY = 0.5
_SAME_WEIGHTS = 1e-10


@checked_keywords
def lr_test(restricted: Any, full: Any) -> TestResult:
    """Test a model against a larger one that contains it, by the ratio of their likelihoods.

    Parameters
    ----------
    restricted, full
        Fits by maximum likelihood, on the same rows and weights and with the same ``likelihood``.
        The first has fewer regressors or spatial terms, no unit effects, or more ``fixed``
        parameters. A spatial error model is also contained in the lag model that has all its
        regressors lagged.
        ``restricted`` may be a probit fitted by statsmodels; or both may be its probits or logits.

    Returns
    -------
    TestResult
        With ``statistic``, ``df`` and ``p_value``. If only ``full`` has unit effects, their
        variance is on its boundary under the null, and the p-value is the mean of those for ``df``
        and ``df - 1`` degrees of freedom.

    Raises
    ------
    InputError
        If the fits differ in their sample or their likelihood, or neither contains the other.

    See Also
    --------
    compare_models : For models that are not nested, by AIC.

    Notes
    -----
    Fits that did not converge are refused. There is a warning when simulation error in the
    statistic exceeds 0.5, and under ``likelihood="spldv"``, whose objective is not a likelihood. A
    logit of statsmodels is not nested in a spatial probit, and is tested only against a larger
    logit.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. *JASA* 82.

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
    df = int(large.free.sum() - small.free.sum())
    _check_smaller(small.free.sum(), large.free.sum())
    _check_same_likelihood(small, large)
    _check_nested(small, large)
    others = _by_row(large)
    for name, values in _by_row(small).items():
        if name in others and not np.array_equal(values, others[name]):
            raise _not_nested(f"{name} stands for another variable in each")
    on_boundary = [name for name in _free_variances(large) if _held(small).get(name, 0) == 0]
    return _result(_statistic(small.llf, small.llf_se, large), df, on_boundary)


def _free_variances(fit: Maximised) -> list[str]:
    return np.array(fit.model.parameters.names)[
        fit.free & fit.model.parameters.marked("may_vanish")
    ].tolist()


def _result(statistic: float, df: int, on_boundary: list[str]) -> TestResult:
    """Mix chi-squares: under the null each of these is estimated at zero half the time."""
    test, count = chi_squared_test(_NAME, statistic, df), len(on_boundary)
    if not count:
        return test
    p_value = sum(
        math.comb(count, zeros) * chi_squared_test(_NAME, statistic, df - zeros).p_value
        for zeros in range(min(count, df - 1) + 1)
    )
    name = (
        f"{_NAME}, allowing for {listing(on_boundary)} on {'the' if count > 1 else 'its'} boundary"
    )
    return replace(test, name=name, p_value=p_value / 2**count)


def _test_statsmodels(restricted: Any, full: Any) -> TestResult:
    """Test a non-spatial model against one of ours, or against a larger one like it."""
    if not is_statsmodels(restricted):
        raise InputError(
            "full is a statsmodels fit, which contains no spatial model. Give the smaller model "
            "first, or fit both with statsmodels."
        )
    small = _statsmodels_maximum("restricted", restricted)
    rows: Ints | None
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
        rows = small.rows_like(large.inputs)
        link, count, outer = large.spec.link, int(large.free.sum()), _indices(large)
    if rows is None:
        raise _other_response()
    if small.link != link:
        raise _not_nested(f"restricted is a {small.link} and full is a {link}")
    _check_smaller(small.X.shape[1], count)
    needed = np.column_stack([small.X[rows], small.offset[rows] - outer.offset])
    names = [*small.names, "the fixed coefficients"]
    _require_reproduced(needed, names, outer.columns)
    llf = small.statistics()["llf"]
    statistic = 2 * (full.llf - llf) if is_statsmodels(full) else _statistic(llf, 0.0, large)
    on_boundary = [] if is_statsmodels(full) else _free_variances(large)
    return _result(max(float(statistic), 0.0), count - small.X.shape[1], on_boundary)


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


def _check_contains_independence(fit: Maximised) -> None:
    """Refuse a fit that holds a parameter other than a coefficient away from zero."""
    if fit.inputs.outcome.names or fit.inputs.first_stage or isinstance(fit.inputs, StackedInputs):
        raise _not_nested("full is not a model of one binary outcome alone")
    for name, value, free in zip(fit.model.parameters.names, fit.estimate, fit.free, strict=True):
        if not free and value != 0 and name not in fit.inputs.names:
            raise _not_nested(f"full fixes {name} at {value:g}, and restricted has it at zero")


def _check_smaller(restricted: int, full: int) -> None:
    if restricted >= full:
        raise InputError(
            f"restricted has {restricted} free parameters and full has {full}. "
            "Give the smaller model first; compare models of one size by their aic."
        )


def _maximum(name: str, value: object) -> Maximised:
    refusal = (
        f"{name} has no maximised likelihood: it is a fit of {{}}. Use an estimator by likelihood, "
        "such as sbinary_ris, or for GMM the fit's wald_test()."
    )
    fit = check_kind(check_fit(name, value), LikelihoodFit, refusal)
    if not fit.converged:
        raise _not_converged(name)
    return Maximised.of(fit)


def _not_converged(name: str) -> InputError:
    return InputError(f"{name} did not converge, so its likelihood is no maximum. Fit it again.")


def _check_same_sample(small: Maximised, large: Maximised) -> None:
    _check_same_size(small.nobs, large.nobs)
    if isinstance(small.inputs, StackedInputs) and (small.spec.kind, large.spec.kind) == (
        "SEM",
        "SAR",
    ):
        raise InputError(
            "lr_test compares an error model with a lag model only in a single equation. Test "
            'each against model="SARAR", or compare their aic.'
        )
    if not np.array_equal(small.inputs.y, large.inputs.y, equal_nan=True):
        raise _other_response()
    ours, theirs = (fit.model.outcome.evidence(fit.model.y) for fit in (small, large))
    if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
        raise _not_nested(
            "they differ in the kind of outcome, or in its limits, exposure or trials"
        )
    if (small.inputs.first_stage is None) != (large.inputs.first_stage is None):
        raise InputError(
            "Only one of the fits has a first stage, so their likelihoods are of different data. "
            'To test exogeneity, fit sbinary_iv with fixed={"corr": 0} as restricted.'
        )
    if (inner := small.inputs.first_stage) and (outer := large.inputs.first_stage):
        if not np.array_equal(small.inputs.Z[:, inner.column], large.inputs.Z[:, outer.column]):
            raise InputError(
                "The fits differ in their endogenous regressor, whose density is part of each "
                "likelihood. Fit both to the same data, with the same endog."
            )
        _require_reproduced(inner.Q, inner.names, outer.Q, "the first stage of full")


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


def _held(fit: Maximised) -> dict[str, float]:
    """Return the parameters after the coefficients, each with its fixed value or else NaN."""
    values = np.where(fit.free, np.nan, fit.estimate)
    return dict(
        list(zip(fit.model.parameters.names, values.tolist(), strict=True))[len(fit.inputs.names) :]
    )


def _spatial_terms(fit: Maximised) -> dict[str, Sparse]:
    """Return the weights of each spatial parameter that is not fixed at zero."""
    dependence, held = fit.model.dependence, _held(fit)
    pairs = zip(dependence.names, dependence.filters, strict=True)
    return {name: each.W for name, each in pairs if held[name] != 0}


def _check_same_likelihood(small: Maximised, large: Maximised) -> None:
    if not _spatial_terms(small) and not small.estimate[small.model.parameters.variances].any():
        return  # independent rows, for which every method is exact
    ours, theirs = _likelihood(small), _likelihood(large)
    if differing := [name for name in ours if name in theirs and ours[name] != theirs[name]]:
        shown = listing(f"{name} ({ours[name]!r} and {theirs[name]!r})" for name in differing)
        raise InputError(
            f"The fits compute their likelihoods differently: {shown}. Give both the same options."
        )


def _likelihood(fit: Maximised) -> dict[str, object]:
    """Return the options that decide which function is maximised."""
    options = fit.spec.options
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


def _indices(fit: Maximised) -> _Indices:
    coef = fit.model.parameters.coef
    Z, free = fit.model.Z, fit.free[coef]
    names = [name for name, chosen in zip(fit.inputs.names, free, strict=True) if chosen]
    return _Indices(names, Z[:, free], Z[:, ~free] @ fit.estimate[coef][~free])


def _check_nested(small: Maximised, large: Maximised) -> None:
    ours, theirs = _held(small), _held(large)
    inner, outer = _indices(small), _indices(large)
    names = [*inner.names, "the fixed coefficients"]
    needed = np.column_stack([inner.columns, inner.offset - outer.offset])
    terms, offered = _spatial_terms(small), _spatial_terms(large)
    if small.model.dependence.kind == "SEM" and large.model.dependence.kind == "SAR" and terms:
        # Filtering an error model by I − ρW gives a lag model in Z and WZ.
        if small.inputs.groupings:
            raise _not_nested("effects pass through a spatial lag, and not through an error")
        (W,) = terms.values()
        needed = np.hstack([needed, W @ np.column_stack(inner[1:])])
        names += [f"the spatial lag of {name}" for name in names]
        lag = large.model.dependence.names[0]
        terms, ours[lag] = {lag: W}, ours.pop(small.model.dependence.names[0])
    elif renamed := _same_lags(small, large):
        ours = {renamed.get(name, name): value for name, value in ours.items() if value != 0}
        terms = {renamed.get(name, name): W for name, W in terms.items()}
    for name, value in theirs.items():
        if not math.isnan(value) and ours.get(name, 0) != value:
            raise _not_nested(f"full fixes {name}, and restricted does not fix it at that value")
    if extra := [name for name, value in ours.items() if name not in theirs and value != 0]:
        if large.model.dependence.kind == "SEM" and small.model.dependence.lags:
            raise _not_nested("a spatial error model contains no spatial lag model")
        raise _not_nested(f"full has no {listing(extra)}")
    if any(abs(W - offered[name]).max() > _SAME_WEIGHTS for name, W in terms.items()):
        raise InputError(
            "The fits use different weights, so neither contains the other. Compare their aic."
        )
    _require_reproduced(needed, names, outer.columns)


def _by_row(fit: Maximised) -> dict[str, Any]:
    """Return the levels behind each variance of effects, and the column of each term of a scale."""
    inputs = fit.inputs
    columns = zip(
        fit.model.parameters.named("scale"), [] if inputs.S is None else inputs.S.T, strict=True
    )
    return {each.variance: each.level for each in inputs.groupings} | dict(columns)


def _same_lags(small: Maximised, large: Maximised) -> dict[str, str]:
    """Pair each lag of the restricted model with the full one's on the same weights, if all are."""
    ours, theirs = (
        dict(zip(fit.model.dependence.names, fit.model.dependence.lags, strict=False))
        for fit in (small, large)
    )
    pairs = {
        name: other
        for (name, lag), (other, its) in product(ours.items(), theirs.items())
        if abs(lag.W - its.W).max() <= _SAME_WEIGHTS
    }
    return pairs if len(pairs) == len(ours) else {}


def _require_reproduced(columns: Floats, names: Sequence[str], Z: Floats, by: str = "full") -> None:
    if missing := list(compress(names, lie_outside(columns, Z))):
        raise _not_nested(f"{by} cannot reproduce {listing(missing)}")


def _not_nested(cause: str) -> InputError:
    return InputError(
        f"The restricted model is not nested in the full one: {cause}. Compare their aic instead."
    )


def _statistic(llf: float, llf_se: float, large: Maximised) -> float:
    """Return the statistic, given the restricted log-likelihood and its simulation error."""
    statistic = 2 * (large.llf - llf)
    noise = 2 * math.hypot(llf_se, large.llf_se)
    if statistic < -2 * _SLACK - 4 * noise:
        raise EstimationError(
            f"The full model has the lower log-likelihood ({large.llf:.4f} against "
            f"{llf:.4f}), so it is not at its maximum. Give it the other's estimates "
            "as start."
        )
    if noise > _NOISY and not large.corrected:
        warn(
            f"The statistic, {statistic:.2f}, has a simulation error of about {noise:.2f}. Fit "
            'both models with a larger R, or with likelihood="corrected".',
            EstimateWarning,
        )
    if large.spec.options["likelihood"] == "spldv":
        warn(
            'likelihood="spldv" maximises an objective that is not the likelihood, so the '
            'chi-squared p-value is only a guide. Fit both models with likelihood="guided".',
            EstimateWarning,
        )
    return max(statistic, 0.0)
