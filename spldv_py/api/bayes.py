"""`sbinary_bayes`: the spatial probit by Markov chain Monte Carlo."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from spldv_py.api.sampling import check_effects, check_schedule, sample
from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import (
    check_choice,
    check_fixed,
    check_number,
    check_spatial_parameter,
    checked_keywords,
)
from spldv_py.inputs.panel.terms import with_unit_means
from spldv_py.inputs.prepare import prepare
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.bayes_probit import BayesProbitFit
from spldv_py.runtime.threads import computing
from spldv_py.samplers.chains import Posterior
from spldv_py.samplers.prior import (
    CoefficientPrior,
    Prior,
    Support,
    VariancePrior,
    check_prior,
    coefficient_prior,
    tabulate,
    variance_prior,
)
from spldv_py.samplers.single.design import EffectsPrior, ProbitModel
from spldv_py.samplers.single.sampler import ProbitSampler
from spldv_py.spatial.filter import SpatialFilter

_PAPER = Prior(coef_mean=0, coef_sd=10, variance_shape=1, variance_scale=0.005)


@checked_keywords
def sbinary_bayes(
    formula: str,
    data: Any,
    listw: Any,
    *,
    model: Literal["SAR", "SEM"] = "SAR",
    effects: Literal["auto", "random", "correlated"] | None = "auto",
    prior: Prior | Literal["paper"] | None = None,
    fixed: Mapping[str, float] | None = None,
    draws: int = 1000,
    burn: int = 1000,
    thin: int = 1,
    chains: int = 4,
    seed: int | np.random.Generator = 0,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> BayesProbitFit:
    """Sample the posterior of a spatial probit, for a cross-section or a panel.

    In each period the latent outcome is y* = λWy* + Zδ + α + ε (``"SAR"``, the model of Kakamu and
    Wago), or y* = Zδ + α + u with u = ρWu + ε (``"SEM"``). The unit effects α are normal, with
    variance ``sigma2_unit``.

    Parameters
    ----------
    formula, data, listw
        As for `sbinary_gmm`.
    model : {"SAR", "SEM"}
        Whether the latent outcome depends on the neighbours', or only its error does.
    effects : {"auto", None, "random", "correlated"}
        ``"correlated"`` adds the units' means of the regressors to random effects. ``"auto"`` is
        ``"random"`` for a panel, and None for a cross-section.
    prior : None, "paper" or Prior
        None is weakly informative whatever the regressors' units. ``"paper"`` is that of Kakamu
        and Wago, which pulls a panel's intercept halfway to zero.
    fixed : mapping, optional
        Parameters to hold at given values, such as ``{"lambda": 0}``.
    draws, burn, thin, chains : int
        Each chain discards ``burn`` iterations, and then keeps one in ``thin`` until it has
        ``draws``. Ctrl-C returns the draws so far, marked as incomplete.
    seed : int or Generator
        The draws depend on this alone, and not on ``n_jobs`` or joblib's backend.
    unit, time, align, style, subset, na_action, n_jobs, progress
        As for `sbinary_gmm`. Chains run on threads, unless `joblib.parallel_config` says otherwise.

    Returns
    -------
    BayesProbitFit
        With ``draws``, ``diagnostics()``, ``unit_effects`` and ``to_arviz()``. It warns if the
        chains have not converged.

    Examples
    --------
    >>> import spldv_py as sp
    >>> data, listw = sp.datasets.load_col_old()
    >>> fit = sp.sbinary_bayes("CRIMED ~ INC + HOVAL", data, listw)
    >>> fit.converged, fit.params[["INC", "lambda"]].round(1).to_dict()
    (True, {'INC': -0.2, 'lambda': 0.5})
    """
    dependence = "lambda" if check_choice("model", model, ("SAR", "SEM")) == "SAR" else "rho"
    schedule = check_schedule(draws, burn, thin, chains, seed)
    with computing("Preparing the sampler", n_jobs, progress):
        inputs = prepare(
            formula, data, listw, unit=unit, time=time, align=align, style=style, subset=subset,
            na_action=na_action, reserved=(dependence, "sigma2_unit"), separation="warn",
        )  # fmt: skip
        chosen = check_effects(effects, inputs)
        inputs = with_unit_means(inputs) if chosen == "correlated" else inputs
        names = [*inputs.names, dependence, *["sigma2_unit"] * bool(chosen)]
        schedule.require_room(len(names))
        held, spatial = check_fixed(fixed, names), SpatialFilter(inputs.W)
        target = _target(inputs, spatial, model, prior, names, held)
        sampler = ProbitSampler(target)
    posterior = _with_fixed(sample(sampler, schedule, "Sampling", n_jobs, progress), held)
    values = {name: float(value) for name, value in zip(names, held, strict=True)}
    fixed = {name: value for name, value in values.items() if not math.isnan(value)}
    options = {"effects": chosen, "prior": prior, "fixed": fixed, **schedule.counts}
    spec = Specification(model, "probit", options)
    priors = _describe(target, dependence)
    return BayesProbitFit(inputs, spec, names, posterior, priors, fixed, spatial)


def _target(
    inputs: Inputs, spatial: SpatialFilter, kind: str, prior: object, names: list[str], held: Floats
) -> ProbitModel:
    """Put together the posterior of the parameters that are free."""
    k, has_effects = len(inputs.names), len(names) > len(inputs.names) + 1
    beliefs = check_prior(prior, _PAPER, ("coef", "variance") if has_effects else ("coef",))
    free, lam = np.isnan(held[:k]), float(held[k])
    if not free.any():
        raise InputError("fixed holds every coefficient. Leave at least one of them free.")
    check_spatial_parameter(spatial, names[k], lam, math.isnan(lam))
    coefficients = coefficient_prior(beliefs, inputs.Z, inputs.names)
    effects = None
    if has_effects:
        tie = _papers_tie(inputs) * (beliefs is _PAPER)
        coefficients = _untied(coefficients, tie * free)
        effects = _effects(inputs, beliefs, float(held[-1]), tie[free])
    periods = len(inputs.panel.periods) if inputs.panel else 1
    return ProbitModel(
        y=inputs.y,
        Z=inputs.Z[:, free],
        offset=inputs.Z @ np.nan_to_num(held[:k]),
        W=inputs.W,
        kind=kind,
        prior=replace(coefficients, mean=coefficients.mean[free], root=coefficients.root[:, free]),
        lam=tabulate(spatial, beliefs is _PAPER, periods) if math.isnan(lam) else lam,
        effects=effects,
    )


def _effects(inputs: Inputs, beliefs: Prior, held: float, tie: Floats) -> EffectsPrior:
    assert inputs.panel is not None
    if math.isnan(held):
        return EffectsPrior(inputs.panel.unit, variance_prior(beliefs), tie)
    if held == 0:
        raise InputError("fixed has sigma2_unit = 0. For no unit effects, pass effects=None.")
    return EffectsPrior(inputs.panel.unit, check_number("fixed['sigma2_unit']", held, 0), tie)


def _papers_tie(inputs: Inputs) -> Floats:
    """Kakamu and Wago give the intercept the variance sigma2_unit / (N − 1)."""
    assert inputs.panel is not None
    is_intercept = np.arange(len(inputs.names)) == inputs.intercept
    return math.sqrt(len(inputs.panel.units) - 1) * is_intercept


def _untied(prior: CoefficientPrior, tie: Floats) -> CoefficientPrior:
    """Take the tied coefficient out of an independent prior."""
    if not tie.any():
        return prior
    text = f"{prior.text}; the intercept's variance is sigma2_unit/{tie @ tie:.0f}"
    return replace(prior, root=prior.root * (tie == 0), text=text)


def _with_fixed(posterior: Posterior, held: Floats) -> Posterior:
    """Give every parameter a column; the sampler returns the free ones."""
    draws = np.tile(held, (*posterior.draws.shape[:2], 1))
    draws[:, :, np.isnan(held)] = posterior.draws
    return replace(posterior, draws=draws)


def _describe(target: ProbitModel, dependence: str) -> list[tuple[str, str]]:
    priors = [("Prior, coefficients", target.prior.text)]
    if isinstance(target.lam, Support):
        priors.append((f"Prior, {dependence}", target.lam.text))
    if target.effects and isinstance(target.effects.variance, VariancePrior):
        priors.append(("Prior, sigma2_unit", target.effects.variance.text))
    return priors
