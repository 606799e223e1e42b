"""What a model by likelihood refuses: methods, values, unidentified terms and separation.

A dummy whose rows all have one outcome separates a plain probit. Under a spatial lag it also moves
its rows' neighbours, whose outcomes may bound it. But as λ nears zero the dummy can still run away,
so its estimate is kept only if it clearly beats that limit.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimateWarning, EstimationError, InputError, listing, warn
from spldv_py.estimators.likelihood.maximise import Maximum
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import (
    check_dependence,
    check_sample,
    have_dummies,
    separating_columns,
    unexplained,
)
from spldv_py.inputs.options import check_spatial_parameter, with_values
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.parameters import Parameters

# An index is in standard deviations of the error, so one this large is a slip.
_LARGEST_INDEX = 1e6
# The cosine between two matrices from which their lags are hard to tell apart.
_NEARLY_EQUAL = 0.98
# Row sums this near to each other were standardised, and then rounded in a file.
_EQUAL_SUMS = 1e-3
# Shares of a lag's scale: one at which spillovers are plain to see, and one that stands for zero.
_TYPICAL, _NEARLY_ZERO = 0.5, 1e-3
# A limit that is less than this much lower lies inside the 95% likelihood interval.
_MARGIN = 1.92


def check_method(model: LatentModel, options: Mapping[str, Any]) -> None:
    """Refuse spldv's objective, and its dense matrices, for a model that spldv does not have."""
    if model.is_plain:
        return
    scope = (
        "a binary outcome, seen in every row, with one spatial parameter and no effects or scale"
    )
    if options["likelihood"] == "spldv":
        raise InputError(
            'likelihood="spldv" reproduces an objective of R\'s spldv that is not the likelihood, '
            f'and R defines it only for {scope}. Use likelihood="guided".'
        )
    if options["approximation"] or options["varcov"] == "sigma":
        raise InputError(f'approximation and varcov="sigma" are only for {scope}. Leave them out.')


def check_given(model: LatentModel, given: Floats, free: Bools, maxiter: int) -> None:
    """Refuse values in ``start`` or ``fixed`` at which the model does not exist."""
    dependence, parameters, spatial = model.dependence, model.parameters, model.parameters.spatial
    together = len(dependence.lags) if len(dependence.lags) > 1 else 0
    for j, (name, each) in enumerate(zip(dependence.names, dependence.filters, strict=True)):
        value = np.nan if j < together else given[spatial][j]
        check_spatial_parameter(each, name, value, free[spatial][j])
    if not dependence.admits(values := np.nan_to_num(given[spatial])):
        shown, region = dependence.describe(values, "g")
        raise InputError(f"start or fixed has {shown}, outside the admissible {region}.")
    vanished = (given == 0) & free & bool(maxiter)
    for j in np.flatnonzero(parameters.marked("may_vanish") & ((given < 0) | vanished)).tolist():
        raise InputError(
            f"start or fixed has {parameters.names[j]} = {given[j]:g}. Give a positive value, "
            f"or hold it at zero with fixed={{{parameters.names[j]!r}: 0}}."
        )
    if idle := np.array(parameters.names)[model.idle(given, free)].tolist():
        raise InputError(
            f"With sigma held at 0 there is no error term, so {listing(idle)} cannot be estimated. "
            f"Leave sigma free, or pass fixed={dict.fromkeys(['sigma', *idle], 0)}."
        )
    if rule := parameters.objection(given):
        names = np.array(parameters.names)[~np.isnan(given)].tolist()
        raise InputError(
            f"start or fixed has {with_values(names, given[~np.isnan(given)])}. {rule}."
        )


def check_identified(
    inputs: Inputs, dependence: Dependence, parameters: Parameters, held: Floats
) -> list[str]:
    """Refuse spatial parameters that no sample could determine, and return any warnings given."""
    free = np.isnan(held[parameters.spatial])
    chosen = [
        (name, each.W)
        for name, each, use in zip(dependence.names, dependence.filters, free, strict=True)
        if use
    ]
    # A coefficient or σ fixed away from zero sets the scale, which may be all that was missing.
    scaled = np.nan_to_num(held[np.r_[parameters.coef, parameters.outcome]]).any()
    action = "warn" if scaled else "raise"
    cautions = [check_dependence(W, inputs.Z, name, action) for name, W in chosen]
    cautions += _check_distinct_lags(chosen[: int(free[: len(dependence.lags)].sum())])
    if inputs.outcome.has_arbitrary_origin:
        cautions += _check_origin(inputs.Z, dependence, held[parameters.spatial])
    if dependence.shares_weights and free[0] and free[-1]:
        Z = inputs.Z[:, np.nan_to_num(held[parameters.coef], nan=1) != 0]
        lagged = dependence.lags[0].W @ Z
        if np.linalg.norm(unexplained(lagged, Z)) <= 1e-9 * np.linalg.norm(lagged):
            raise InputError(
                "lambda and rho are not identified: on the same weights they can trade places, and "
                "only a regressor that differs between neighbours tells them apart. Add one, give "
                'the error its own weights with listw2, or use model="SAR" or "SEM".'
            )
    if inputs.S is not None and not inputs.outcome.names:
        _check_not_saturated(inputs, held[parameters.coef], held[parameters["scale"]])
    return [caution for caution in cautions if caution]


def _check_origin(Z: Floats, dependence: Dependence, held: Floats) -> list[str]:
    """Warn if no coefficients can make up for a constant added to y*, which the lags pass on."""
    lags = zip(dependence.lags, held, strict=False)
    for sums in (each.W.sum(axis=1) for each, value in lags if value != 0):
        if np.ptp(sums) <= _EQUAL_SUMS * np.abs(sums).max():
            continue
        if np.ptp(sums - Z @ np.linalg.lstsq(Z, sums)[0]) > _EQUAL_SUMS * np.ptp(sums):
            caution = (
                "The rows of the weights differ in their sums, as they do with islands. The lag "
                "then passes on more of the rates' common level to some units than to others, so "
                "the estimates change with the unit of the exposure. Add the rows' sums as a "
                'regressor (for islands, a dummy), or use model="SEM".'
            )
            warn(caution, EstimateWarning)
            return [caution]
    return []


def _check_not_saturated(inputs: Inputs, coef: Floats, gamma: Floats) -> None:
    """Refuse a binary model in which the coefficients can undo any change in the deviation."""
    assert inputs.S is not None
    Z, S = inputs.Z[inputs.seen], inputs.S[inputs.seen][:, np.isnan(gamma)]
    basis = np.linalg.qr(Z[:, np.isnan(coef)])[0]
    # Any index in general position will do, and square roots have no linear relation.
    index = basis @ np.sqrt(np.arange(2, 2 + basis.shape[1]) + 0.1) + Z @ np.nan_to_num(coef)
    moves = np.linalg.qr((S - S.mean(axis=0)) * index[:, None])[0]
    if S.size and np.linalg.svd(basis.T @ moves, compute_uv=False).max(initial=0) > 1 - 1e-10:
        raise InputError(
            "The scale is not identified: a binary outcome shows only the index over the "
            "deviation, and the formula already leaves that free at each level of the scale's "
            "terms. Add a regressor whose slope the levels share, or remove those terms."
        )


def _check_distinct_lags(lags: Sequence[tuple[str, Any]]) -> list[str]:
    if len(lags) < 2:
        return []
    products = np.array([[a.multiply(b).sum() for _, b in lags] for _, a in lags])
    cosines = products / np.sqrt(np.outer(np.diag(products), np.diag(products)))
    values, vectors = np.linalg.eigh(cosines)
    if values[0] < 1e-10:
        names = [
            name for (name, _), part in zip(lags, vectors[:, 0], strict=True) if abs(part) > 1e-4
        ]
        relation = "equal, but for their scale" if len(names) == 2 else "combinations of each other"
        raise InputError(
            f"The weights of {listing(names)} are {relation}, so these parameters are not "
            "identified. Remove one of the matrices from other_lags."
        )
    cautions = [
        f"The weights of {lags[i][0]} and {lags[j][0]} are nearly equal (their cosine is "
        f"{cosines[i, j]:.3f}), so only the sum of the two is well identified. Keep one of them."
        for i, j in combinations(range(len(lags)), 2)
        if abs(cosines[i, j]) > _NEARLY_EQUAL
    ]
    for caution in cautions:
        warn(caution, EstimateWarning)
    return cautions


def check_index(model: LatentModel, theta: Floats) -> None:
    """Refuse starting values whose index is absurdly large."""
    if model.outcome.has_scale:
        return  # a Tobit's index is as large as its response
    with np.errstate(all="ignore"):
        largest = np.abs(model.Z @ theta[model.parameters.coef]).max()
    if not largest <= _LARGEST_INDEX:
        raise InputError(
            f"The values in start or fixed give an index as large as {largest:.3g}. Check them "
            "against the regressors' units."
        )


def separation_in_doubt(
    inputs: Inputs, dependence: Dependence, held: Floats, options: Mapping[str, Any]
) -> InputError | None:
    """Raise if terms separate in this model. If only the fit can tell, return that error."""
    parameters, count = inputs.parameters(dependence), len(dependence.lags)
    fixed = np.array(inputs.names)[~np.isnan(held[parameters.coef])].tolist()
    action: Any = partial(_adoption_remedy, inputs, fixed) if inputs.origin.adoption else "raise"
    try:
        check_sample(inputs, action, fixed)
    except InputError as error:
        lags = held[parameters.spatial][:count]
        typical = _TYPICAL * dependence.scales[:count] / max(count, 1)
        values = np.where(np.isnan(lags), typical, lags)
        if not values.any() or options["likelihood"] == "spldv":
            raise
        B = dependence.at(np.append(values, np.zeros(len(dependence.names) - count)))
        try:
            check_sample(inputs, "raise", fixed, B.times(inputs.Z))
        except InputError:
            raise error from None
        return error
    return None


def settle_separation(maximum: Maximum, doubt: InputError) -> str:
    """Raise the ``doubt`` unless the estimate is finite, and return a remark for the summary."""
    model, found, free = maximum.model, maximum.found, maximum.settings.free
    lags = np.r_[model.parameters.spatial][: len(model.dependence.lags)]
    typical = zip(lags, model.dependence.scales, strict=False)
    scales = {model.parameters.names[j]: scale for j, scale in typical if free[j]}
    if not found.converged:
        raise doubt
    if (free | (found.theta == 0))[lags].all():
        likelihood = "ep" if maximum.settings.likelihood == "ep" else "corrected"
        for side in (-_NEARLY_ZERO, _NEARLY_ZERO):
            fixed = {name: side * scale for name, scale in scales.items()}
            limit = np.inf  # unless the search finds less: complete separation raises an error
            with suppress(EstimationError):
                limit = maximum.refit(None, fixed, afresh=True, likelihood=likelihood).found.llf
            if limit > found.llf - _MARGIN:
                raise InputError(f"{doubt} The spatial lag is too weak to bound it.")
    return (
        "Without the spatial lag some terms would separate the outcomes. Their coefficients are "
        "finite only through their spillovers, so prefer conf_int(profile=True) for them."
    )


def _adoption_remedy(inputs: Inputs, held: Collection[str]) -> str:
    """Return the end of a transition model's error, with the ``subset`` if periods are at fault.

    Given the past, periods are independent. So as the dummy of a period without adopters goes to
    minus infinity, that period's likelihood goes to one and the others' are unchanged: leaving the
    period out gives exactly the limit of every other estimate.
    """
    periods = _decided_periods(inputs)
    if periods.empty:
        others = inputs.Z[:, [name not in (*held, "lag_adopted") for name in inputs.names]]
        if others.size and separating_columns(inputs.y, others) is not None:
            return "Remove the term, or merge rare levels."
        return "The formula cannot drop lag_adopted: hold it, as in fixed={'lag_adopted': 0}."
    return (
        f"No unit at risk adopts, or every one does, in the periods {listing(periods)}, and each "
        "has a dummy of its own. Such periods say nothing about the other parameters: leave them "
        f"out with {_subset(str(inputs.origin.options.time), periods)}. Or replace the dummies "
        "with a trend, by duration=True."
    )


def _decided_periods(inputs: Inputs) -> pd.Index:
    """Return the periods with only one outcome whose indicator is a combination of regressors."""
    assert inputs.panel is not None
    period, size = inputs.panel.period, np.bincount(inputs.panel.period)
    adopters = np.bincount(period, inputs.y)
    own_dummy = have_dummies(period, inputs.Z)
    return inputs.panel.periods[own_dummy & ((adopters == 0) | (adopters == size))]


def _subset(time: str, periods: pd.Index) -> str:
    values = periods.tolist()
    if all(isinstance(value, Real | str) for value in values):
        column = time if time.isidentifier() else f"`{time}`"
        return "subset=" + repr(f"{column} not in {values}")
    return f"subset=~data[{time!r}].astype(str).isin({periods.astype(str).tolist()})"
