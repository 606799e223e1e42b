"""What the estimators by maximum likelihood share: their options, and the way to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from spldv_py.api.separation import separation_in_doubt, settle_separation
from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimateWarning, EstimationError, InputError, listing, warn
from spldv_py.estimators.likelihood.maximise import (
    LIKELIHOODS,
    SPLDV_DRAWS,
    LikelihoodSettings,
    Maximum,
    maximise,
)
from spldv_py.estimators.likelihood.profile import with_honest_errors
from spldv_py.estimators.likelihood.start import starting_values
from spldv_py.estimators.likelihood.survey import level_start
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.equation import Reader
from spldv_py.inputs.identification import check_dependence
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_fixed,
    check_flag,
    check_further_weights,
    check_number,
    check_seed,
    check_spatial_parameter,
    check_start,
)
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.model.dependence import KINDS, Dependence, spatial_names
from spldv_py.model.latent import LatentModel
from spldv_py.model.parameters import UNIT_VARIANCE, Parameters
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.runtime.threads import computing

# An index is in standard deviations of the error, so one this large is a slip.
_LARGEST_INDEX = 1e6
# The cosine between two matrices from which their lags are hard to tell apart.
_NEARLY_EQUAL = 0.98


@dataclass(frozen=True, eq=False)
class LikelihoodOptions:
    """The checked options. ``options`` holds them as they will be used, for the fit's record."""

    options: dict[str, Any]
    seed: np.random.SeedSequence
    verbose: bool
    print_init: bool
    remarks: list[str]


def check_likelihood(
    *,
    likelihood: object,
    R: object,
    seed: object,
    maxiter: object,
    tol: object,
    verbose: object,
    print_init: object = False,
    varcov: object = "invsigma",
    approximation: object = None,
    pw: object = 5,
) -> LikelihoodOptions:
    """Check the options, and set aside those that the chosen likelihood has no use for."""
    name = check_choice("likelihood", likelihood, LIKELIHOODS)
    series = (
        name == "spldv" if approximation is None else check_flag("approximation", approximation)
    )
    options = {
        "likelihood": name,
        "R": _check_draws(R, name),
        "varcov": check_choice("varcov", varcov, ("invsigma", "sigma")),
        "approximation": series,
        "pw": check_count("pw", pw),
        "maxiter": check_count("maxiter", maxiter, least=0),
        "tol": None if tol is None else check_number("tol", tol, 0),
    }
    remarks = []
    if name not in ("spldv", "ghk") and (series or varcov == "sigma"):
        options.update(varcov="invsigma", approximation=False)
        remarks.append(
            f"varcov and approximation were ignored: likelihood={name!r} needs no inverse. They "
            "act on 'spldv' and 'ghk'."
        )
    if name in ("ep", "corrected") and R is not None:
        options["R"] = None
        remarks.append(f"R was ignored: likelihood={name!r} makes no draws.")
    flags = check_flag("verbose", verbose), check_flag("print_init", print_init)
    return LikelihoodOptions(options, check_seed(seed), *flags, remarks)


def _check_draws(R: object, likelihood: str) -> int | None:
    if R is None:
        return SPLDV_DRAWS if likelihood == "spldv" else None
    draws = check_count("R", R, least=2)
    if draws % 2 and likelihood == "spldv":
        raise InputError(f"R is {draws}. The draws come in antithetic pairs: give an even number.")
    return draws + draws % 2


def fit_latent_model(
    formula: str,
    data: Any,
    listw: Any,
    request: LikelihoodOptions,
    given: Mapping[str, Any],
    response: Reader = BinaryResponse,
    reserved: Sequence[str] = (),
    **recorded: Any,
) -> LikelihoodFit:
    """Fit `sbinary_ris`, `sordered` or `stobit`. ``given`` holds all of that call's arguments.

    ``reserved`` are the outcome's own parameters, and ``recorded`` its options, for ``fit.model``.
    """
    kind = check_choice("model", given["model"], KINDS)
    others = check_further_weights(kind, given["listw2"], given["other_lags"])
    further: dict[str | None, Any] = dict(others.items())
    if given["listw2"] is not None:
        further[None] = given["listw2"]
    effects = check_choice("effects", given["effects"], (None, "random", "correlated"))
    reserved = ["lambda", "rho", *spatial_names(kind, list(others)), *reserved]
    shared = ("unit", "time", "align", "style", "subset", "na_action", "dynamic")
    with computing("Likelihood", given["n_jobs"], given["progress"], unit="pass"):
        inputs = prepare(
            formula,
            data,
            listw,
            reserved=[*reserved, UNIT_VARIANCE] if effects else reserved,
            separation="later",
            latent=True,
            response=response,
            further=further,
            effects=effects,
            **{name: given[name] for name in shared},
        )
        recorded |= {"effects": effects, "dynamic": given["dynamic"], "other_lags": tuple(others)}
        return fit_likelihood(inputs, kind, request, given["start"], given["fixed"], **recorded)


def fit_likelihood(
    inputs: Inputs,
    kind: str,
    request: LikelihoodOptions,
    start: object,
    fixed: object,
    **recorded: object,
) -> LikelihoodFit:
    """Estimate the model. ``recorded`` are the front end's own options, for ``fit.model``."""
    dependence, options = inputs.dependence(kind), request.options
    model = inputs.latent_model(dependence)
    parameters = model.parameters
    _check_method(model, options)
    held = check_fixed(fixed, parameters.names)
    free = np.isnan(held)
    given = np.where(free, check_start(start, parameters.names), held)
    _check_given(model, given, free, options["maxiter"])
    cautions = _check_identified(inputs, dependence, parameters, held) if options["maxiter"] else []
    doubt = separation_in_doubt(inputs, dependence, held, options) if options["maxiter"] else None
    first = starting_values(model, given)
    if doubt and np.isnan(given[parameters.coef]).any():
        first = np.where(np.isnan(given), model.reported(level_start(model, first))[0], given)
    _check_index(model, first)
    if request.print_init:
        print("Starting values:", _named(parameters.names, first))

    settings = LikelihoodSettings(
        likelihood=options["likelihood"],
        draws=options["R"],
        seed=request.seed,
        varcov=options["varcov"],
        pw=options["pw"] if options["approximation"] else None,
        free=free,
        maxiter=options["maxiter"],
        tol=options["tol"],
        pilot=bool(np.isnan(given[free]).all()),
        other_starts=bool(np.isnan(given[parameters.spatial])[free[parameters.spatial]].all()),
    )
    monitor = _print_iteration if request.verbose else None
    try:
        maximum = Maximum(model, settings, maximise(model, first, settings, monitor))
    except EstimationError as error:
        raise doubt or error from None
    remarks = [*request.remarks, *([settle_separation(maximum, doubt)] if doubt else [])]
    maximum, ridges = with_honest_errors(maximum)
    found = maximum.found
    used = {**options, "R": found.simulation.draws if found.simulation else options["R"]}
    spec = Specification(dependence.kind, "probit", {**used, **recorded})
    return LikelihoodFit(inputs, spec, dependence, found, settings, remarks, cautions, ridges)


def _check_method(model: LatentModel, options: Mapping[str, Any]) -> None:
    """Refuse spldv's objective, and its dense matrices, for a model that spldv does not have."""
    if model.is_plain:
        return
    scope = "a binary outcome, seen in every row, with one spatial parameter and no unit effects"
    if options["likelihood"] == "spldv":
        raise InputError(
            'likelihood="spldv" reproduces an objective of R\'s spldv that is not the likelihood, '
            f'and R defines it only for {scope}. Use likelihood="guided".'
        )
    if options["approximation"] or options["varcov"] == "sigma":
        raise InputError(f'approximation and varcov="sigma" are only for {scope}. Leave them out.')


def _check_given(model: LatentModel, given: Floats, free: Bools, maxiter: int) -> None:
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
            f"start or fixed has {parameters.names[j]} = {given[j]:g}. Give a positive variance, "
            f"or hold it at zero with fixed={{{parameters.names[j]!r}: 0}}."
        )
    if rule := parameters.objection(given):
        named = np.array(parameters.names)[~np.isnan(given)].tolist()
        raise InputError(f"start or fixed has {_named(named, given[~np.isnan(given)])}. {rule}.")


def _check_identified(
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
    if dependence.shares_weights and free[0] and free[-1]:
        Z = inputs.Z[:, np.nan_to_num(held[parameters.coef], nan=1) != 0]
        lagged, basis = dependence.lags[0].W @ Z, np.linalg.qr(Z)[0]
        if np.linalg.norm(lagged - basis @ (basis.T @ lagged)) <= 1e-9 * np.linalg.norm(lagged):
            raise InputError(
                "lambda and rho are not identified: on the same weights they can trade places, and "
                "only a regressor that differs between neighbours tells them apart. Add one, give "
                'the error its own weights with listw2, or use model="SAR" or "SEM".'
            )
    return [caution for caution in cautions if caution]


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


def _check_index(model: LatentModel, theta: Floats) -> None:
    if model.outcome.has_scale:
        return  # a Tobit's index is as large as its response
    with np.errstate(all="ignore"):
        largest = np.abs(model.Z @ theta[model.parameters.coef]).max()
    if not largest <= _LARGEST_INDEX:
        raise InputError(
            f"The values in start or fixed give an index as large as {largest:.3g}. Check them "
            "against the regressors' units."
        )


def _print_iteration(iteration: int, llf: float, distance: float, at: Mapping[str, float]) -> None:
    print(
        f"Iteration {iteration}: log-likelihood {llf:.6f}, {distance:.2g} standard errors from "
        f"the optimum; {_named(list(at), list(at.values()))}"
    )


def _named(names: Sequence[str], values: Floats | list[float]) -> str:
    return ", ".join(map("{} = {:.6g}".format, names, values))
