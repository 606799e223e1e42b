"""`sbinary_system`: several spatial probits at once, by Markov chain Monte Carlo."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, pairwise, product
from typing import Any, Literal

import numpy as np
from scipy.special import gammaln

from spldv_py.api.sampling import check_schedule, judge_prior, sample, separation
from spldv_py.arrays import Bools
from spldv_py.errors import EstimateWarning, InputError, listing, warn
from spldv_py.inputs.bundle import System
from spldv_py.inputs.identification import check_dependence
from spldv_py.inputs.options import (
    check_fixed,
    check_flag,
    check_spatial_parameter,
    checked_keywords,
    held_values,
    row_options,
)
from spldv_py.inputs.panel.terms import check_effects, with_unit_means
from spldv_py.inputs.prepare import prepare_system
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.system import SystemFit
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import Schedule
from spldv_py.samplers.prior import (
    DefaultPrior,
    Prior,
    check_prior,
    coefficient_prior,
    variance_prior,
)
from spldv_py.samplers.system.lags import StableRegion, SystemLags, lag_radius
from spldv_py.samplers.system.parameters import (
    Restrictions,
    SystemParameters,
    lag_name,
    parameter_names,
)
from spldv_py.samplers.system.sampler import SystemPrior, SystemSampler
from spldv_py.spatial.filter import SpatialFilter

_PAPER = Prior(coef_mean=0, coef_sd=1e6, variance_shape=0.5, variance_scale=0.5)
# A pattern of outcomes is missing for a reason if chance would leave it out less often than this.
_CHANCE = 0.001


@checked_keywords
def sbinary_system(
    formulas: Sequence[str],
    data: Any,
    listw: Any,
    *,
    cross_lags: bool = False,
    pair_weights: Mapping[tuple[str, str], Any] | None = None,
    effects: Literal["auto", "random", "correlated"] | None = "auto",
    prior: Prior | Literal["paper"] | None = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    burn: int = 1000,
    thin: int = 1,
    chains: int = 4,
    seed: int | np.random.Generator = 0,
    unit: Hashable | Sequence[Hashable] | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SystemFit:
    """Sample the posterior of two or more spatial probits, for a cross-section or a panel.

    This is the model of Baltagi, Egger and Kesina. In each period the latent outcome of equation m
    is y*_m = Σ_l λ_ml W y*_l + Z_m δ_m + α_m + ν_m. A row's errors ν are correlated across the
    equations, and so are a unit's effects α.

    Parameters
    ----------
    formulas : list of str
        One for each outcome, such as ``["y1 ~ x", "y2 ~ x + z | z"]``.
    data, listw
        As for `sbinary_gmm`. A row is used only if every equation can use it.
    cross_lags : bool
        Whether each equation also lags the other equations' latent outcomes.
    pair_weights : mapping, optional
        From (equation, lagged outcome), such as ``("y1", "y2")``, to weights that replace ``listw``
        for that term. With cross lags each iteration then costs sparse factorisations.
    effects : {"auto", None, "random", "correlated"}
        ``"correlated"`` adds the units' means of the regressors to random effects. ``"auto"`` is
        ``"random"`` for a panel, and None for a cross-section.
    prior : None, "paper" or Prior
        None is weakly informative whatever the regressors' units. A `Prior` names coefficients as
        the fit does, like ``"y1~x"``.
    fixed : mapping, optional
        Parameters to hold at given values, such as ``{"y1~lambda_y2": 0, "corr(y1,y2)": 0}``.
    draws, burn, thin, chains, seed
        As for `sbinary_bayes`.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_gmm`.

    Returns
    -------
    SystemFit
        Its parameters are named ``y1~x``, ``y1~lambda``, ``y1~lambda_y2``, ``corr(y1,y2)``,
        ``sigma2_unit(y1)`` and ``cov_unit(y1,y2)``. It warns if the chains have not converged,
        if one outcome implies another, if the prior decides an estimate, and if a lag piles up
        against a bound of its prior.

    Raises
    ------
    InputError
        If the formulas, data, weights or options do not make a system that can be estimated.
    SizeError
        If the draws or the weights' factorisation would not fit in memory.

    See Also
    --------
    sbinary_bayes : One outcome.
    simulate.system : Samples from this model.

    Notes
    -----
    With cross lags the prior is uniform where Σ_l |λ_ml| r_ml < 1 in every equation m, which keeps
    the system solvable. For row-standardised weights r_ml is 1. Otherwise it is the spectral radius
    if all terms share one non-negative W, and each matrix's largest absolute row sum if not. Under
    wider ``spatial_bounds``, the matrix of the |λ_ml| r_ml must have a spectral radius below one.
    An own lag passes ±1/r_mm only without cross lags.

    The unit effects' covariance is inverse Wishart, with 2a + M − 1 degrees of freedom and the
    scale 2bI, for M outcomes, a = ``variance_shape`` and b = ``variance_scale``. The defaults, 0.5
    and 0.05, give each equation the prior of `sbinary_bayes`. ``prior="paper"`` has b = 0.5, and
    N(0, 1e12) on the coefficients, except for N(0, 1) on the intercepts if there are unit effects.

    ``("y1", "y1")`` in ``pair_weights`` sets an equation's own weights, and needs no cross lags.
    Lagged regressors always use ``listw``. ``fixed`` must leave one coefficient free in each
    equation. The warning that one outcome implies another is not given if Fisher's exact test puts
    the chance of the missing pattern above 1 in 1,000.

    Impacts take no ``approximation``. Each draw costs a factorisation, so impacts and predictions
    use 100 to 1,000 of them, by the size of the data, and fewer for the joint probabilities of four
    or five outcomes. Conditional predictions use 40.

    References
    ----------
    Baltagi, B. H., Egger, P. H. and Kesina, M. (2016). Bayesian Spatial Bivariate Panel Probit
    Estimation. Center for Policy Research Working Paper 187, Syracuse University.

    Examples
    --------
    >>> import spldv_py as sp
    >>> sample = sp.simulate.system(sp.datasets.load_col_old().listw, periods=8)
    >>> fit = sp.sbinary_system(sample.formula, sample.data, sample.listw, unit="unit", time="time")
    >>> bool(((fit.params - sample.truth).abs() < 3 * fit.bse).all())
    True
    """
    rows, cross = row_options(locals()), check_flag("cross_lags", cross_lags)
    schedule = check_schedule(draws, burn, thin, chains, seed)
    with computing("Preparing the sampler", n_jobs, progress):
        equations, pairs = prepare_system(formulas, data, listw, pair_weights=pair_weights, **rows)
        panel = equations[0].panel
        chosen = check_effects(effects, panel.unit if panel else np.arange(len(equations[0].y)))
        if chosen == "correlated":
            equations = tuple(map(with_unit_means, equations))
        system = System(equations, pairs, cross)
        columns = [each.names for each in equations]
        names = parameter_names(system.outcomes, columns, cross, bool(chosen))
        widths = list(map(len, columns))
        held = Restrictions.of(check_fixed(fixed, names), widths, cross)
        separated = [separation(each.y, each.Z) for each in equations]
        defaults = list(map(DefaultPrior.of, [each.Z for each in equations], separated))
        beliefs = _system_prior(system, prior, bool(chosen), DefaultPrior.joined(defaults))
        _check_weights(system)
        _check_restrictions(system, held, beliefs.spatial_bounds)
        cautions = _check_lags(system, held) + _check_implications(system, held)
        sampler = _sampler(system, beliefs, held, bool(chosen), schedule)
    posterior = sample(sampler, schedule, "Sampling", n_jobs, progress)
    drawn = SystemParameters.unpack(posterior.flat, widths, cross)
    separates = any(levels.size for levels in separated)
    verdict = judge_prior(posterior, names, beliefs.log_density(drawn), prior, separates)
    cautions += verdict.cautions
    for caution in sampler.lags.cautions(drawn.lam, held.lam, system.outcomes):
        warn(caution, EstimateWarning)
        cautions.append(caution)
    options = {"cross_lags": cross, "pair_weights": tuple(pairs), "effects": chosen, "prior": prior}
    options["fixed"] = held_values(names, held.packed)
    spec = Specification("SAR", "probit", {**options, **schedule.counts})
    facts = _describe(system, beliefs, sampler) + verdict.facts
    return SystemFit(system, spec, names, posterior, facts, cautions)


def _system_prior(
    system: System, prior: object, has_effects: bool, default: DefaultPrior
) -> SystemPrior:
    usable = ("coef", "correlation", "spatial")
    beliefs = check_prior(prior, _PAPER, (*usable, "variance") if has_effects else usable)
    if beliefs is _PAPER and has_effects:
        # There the intercepts are the means of the unit effects, and are standard normal.
        is_intercept = [np.arange(len(each.names)) == each.intercept for each in system.equations]
        spreads = np.where(np.concatenate(is_intercept), 1, 1e6)
        beliefs = replace(beliefs, coef_sd=spreads.tolist())
    whole = coefficient_prior(beliefs, default, system.columns)
    ends = pairwise(np.cumsum([0, *(len(each.names) for each in system.equations)]))
    coefficients = [
        replace(whole, mean=whole.mean[a:b], root=whole.root[a:b, a:b]) for a, b in ends
    ]
    shape = beliefs.correlation_shape or 1.0
    return SystemPrior(coefficients, shape, variance_prior(beliefs), beliefs.spatial_bounds)


def _sampler(
    system: System, prior: SystemPrior, held: Restrictions, has_effects: bool, run: Schedule
) -> SystemSampler:
    panel = system.equations[0].panel
    unit = panel.unit if panel and has_effects else None
    Z = [inputs.Z for inputs in system.equations]
    span = run.chains * run.draws * run.thin
    lags = SystemLags.of(system.spatial, prior.spatial_bounds)
    return SystemSampler(system.y, Z, unit, lags, prior, held, span)


def _describe(system: System, prior: SystemPrior, sampler: SystemSampler) -> list[tuple[str, str]]:
    pairs = ", ".join(f"{lagged} in {equation}" for equation, lagged in system.pair_weights)
    facts = [("Own weights for the lags of", pairs)] if pairs else []
    facts += [
        ("Prior, coefficients", prior.coefficients[0].text),
        ("Prior, lambda", sampler.lags.text),
        ("Prior, correlations", f"LKJ, shape {prior.correlation_shape:g}"),
    ]
    if sampler.widths[1]:
        df, scale = prior.wishart
        text = f"inverse Wishart, {df:g} degrees of freedom and scale {scale:g} I"
        facts.append(("Prior, unit effects", f"{text}; each variance {prior.variance.text}"))
    return facts


def _check_weights(system: System) -> None:
    """Refuse a term whose own weights have no links."""
    if empty := [pair for pair, W in system.pair_weights.items() if W.nnz == 0]:
        raise InputError(
            f"The pair_weights for {listing(empty)} link none of the rows in use. Give weights "
            "for this sample, or leave them out."
        )


def _check_restrictions(
    system: System, fixed: Restrictions, bounds: tuple[float, float] | None
) -> None:
    """Refuse fixed values and bounds that leave nothing to sample, or no valid, stable system."""
    outcomes, spatial = system.outcomes, system.spatial
    if whole := [y for y, own in zip(outcomes, fixed.coef, strict=True) if not np.isnan(own).any()]:
        raise InputError(
            f"fixed holds every coefficient of {listing(whole)}. Leave at least one free in each "
            "equation."
        )
    fixed.require_valid()
    if not spatial.cross:
        for (m, _), W in spatial.terms.items():
            if not np.isnan(value := fixed.lam[m, m]):
                check_spatial_parameter(SpatialFilter(W), lag_name(outcomes, m, m), value, False)
    elif bounds or np.nan_to_num(fixed.lam).any():
        StableRegion(lag_radius(spatial), bounds).require_room(fixed.lam, outcomes)


def _check_lags(system: System, fixed: Restrictions) -> list[str]:
    """Say which free lags the weights and regressors leave unidentified; return any warnings."""
    spatial, messages = system.spatial, []
    for m, (inputs, coef) in enumerate(zip(system.equations, fixed.coef, strict=True)):
        free = [l for k, l in spatial.terms if k == m and np.isnan(fixed.lam[m, l])]
        # The verdict depends on the weights alone, so the own lag speaks for all that share them.
        by_weights = {spatial.place[m, l]: l for l in sorted(free, key=lambda l: l == m)}
        action = "warn" if np.nan_to_num(coef).any() else "raise"
        for l in by_weights.values():
            name = lag_name(system.outcomes, m, l)
            Z = inputs.Z[:, np.isnan(coef)]
            messages.append(check_dependence(spatial.terms[m, l], Z, name, action))
    return [message for message in messages if message]


def _check_implications(system: System, fixed: Restrictions) -> list[str]:
    """Warn of each pair in which one outcome implies the other, and return the warnings.

    The likelihood then rises all the way to a correlation of 1 or −1.
    """
    y, outcomes, messages = system.y, system.outcomes, []
    for m, l in combinations(range(len(y)), 2):
        missing = [(a, b) for a, b in product((1, 0), (0, 1)) if _ruled_out(y[m] == a, y[l] == b)]
        if not missing or not np.isnan(fixed.correlation[m, l]):
            continue
        (a, b), first, second = missing[0], outcomes[m], outcomes[l]
        name, end = f"corr({first},{second})", -1 if a == b else 1
        found = f"{first} = {a} implies {second} = {1 - b} in every row"
        if len(missing) == 2:
            found = (
                f"{first} and {second} are {'the same' if end == 1 else 'opposite'} in every row"
            )
        messages.append(
            f"One outcome implies another: {found}. The data then push {name} towards {end}, and "
            "only the prior holds it back. If that is so by definition, fit one outcome at a time "
            f"with sbinary_bayes. Otherwise hold the correlation, as in fixed={{{name!r}: "
            f"{0.5 * end}}}, and try several values."
        )
        warn(messages[-1], EstimateWarning)
    return messages


def _ruled_out(first: Bools, second: Bools) -> bool:
    """Whether two events never coincide, and by Fisher's exact test not by chance."""
    if (first & second).any():
        return False
    n, a, b = len(first), np.count_nonzero(first), np.count_nonzero(second)
    log_chance = gammaln(n - a + 1) + gammaln(n - b + 1) - gammaln(n + 1) - gammaln(n - a - b + 1)
    return bool(log_chance < np.log(_CHANCE))
