"""What the estimators by maximum likelihood share: their options, and the way to a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spldv_py.api.likelihood_checks import (
    check_given,
    check_identified,
    check_index,
    check_method,
    named,
)
from spldv_py.api.separation import separation_in_doubt, settle_separation
from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimationError, InputError
from spldv_py.estimators.likelihood.maximise import (
    LIKELIHOODS,
    SPLDV_DRAWS,
    LikelihoodSettings,
    Monitor,
)
from spldv_py.estimators.likelihood.profile import with_honest_errors
from spldv_py.estimators.likelihood.start import starting_values
from spldv_py.estimators.likelihood.start_up import maximise_dynamics
from spldv_py.estimators.likelihood.survey import level_start
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.equation import Reader
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_fixed,
    check_flag,
    check_further_weights,
    check_number,
    check_seed,
    check_start,
)
from spldv_py.inputs.panel.dynamics import check_dynamics
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.inputs.row_variables import GroupVariable
from spldv_py.model.dependence import KINDS, spatial_names
from spldv_py.model.parameters import UNIT_VARIANCE, Parameters
from spldv_py.model.timeline import DIFFUSION, PERSISTENCE
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.fits.likelihood_accuracy import start_up_remarks
from spldv_py.runtime.threads import computing


@dataclass(frozen=True, eq=False)
class LikelihoodOptions:
    """The checked options. ``options`` holds them as they will be used, for the fit's record."""

    options: dict[str, Any]
    seed: np.random.SeedSequence
    verbose: bool
    print_init: bool
    remarks: list[str]

    @property
    def monitor(self) -> Monitor | None:
        """What is told of each iteration."""
        return _print_iteration if self.verbose else None

    def settings(self, parameters: Parameters, given: Floats, free: Bools) -> LikelihoodSettings:
        """Return those of a search, where ``given`` is NaN if the caller set no value."""
        options, unset = self.options, np.isnan(given)
        return LikelihoodSettings(
            likelihood=options["likelihood"],
            draws=options["R"],
            seed=self.seed,
            varcov=options["varcov"],
            pw=options["pw"] if options["approximation"] else None,
            free=free,
            maxiter=options["maxiter"],
            tol=options["tol"],
            pilot=bool(unset[free].all()),
            other_starts=bool(unset[parameters.spatial][free[parameters.spatial]].all()),
        )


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
    """Fit `sbinary_ris` or one of its kin. ``given`` holds all of that call's arguments.

    ``reserved`` are the outcome's own parameters, and ``recorded`` its options, for ``fit.model``.
    """
    kind = check_choice("model", given["model"], KINDS)
    others = check_further_weights(kind, given["listw2"], given["other_lags"])
    further: dict[str | None, Any] = dict(others.items())
    if given["listw2"] is not None:
        further[None] = given["listw2"]
    effects = check_choice("effects", given["effects"], (None, "random", "correlated"))
    reserved = ["lambda", "rho", *spatial_names(kind, list(others)), *reserved]
    groups = GroupVariable.each_of(given["groups"])
    reserved += [each.variance for each in groups]
    dynamic = check_dynamics(*(given[name] for name in ("dynamic", "diffusion", "gaps", "time")))
    reserved += [PERSISTENCE, DIFFUSION, "sigma"] if dynamic == "latent" else []
    shared = ("unit", "time", "align", "style", "subset", "na_action", "gaps", "scale")
    with computing("Likelihood", given["n_jobs"], given["progress"], unit="pass"):
        inputs = prepare(
            formula,
            data,
            listw,
            reserved=[*reserved, UNIT_VARIANCE] if effects else reserved,
            separation="later",
            latent=True,
            response=response,
            row_variables=groups,
            further=further,
            effects=effects,
            dynamic=dynamic is True,
            persistent=dynamic == "latent",
            diffusion=given["diffusion"],
            **{name: given[name] for name in shared},
        )
        recorded |= {"effects": effects, "other_lags": tuple(others)}
        recorded |= {"dynamic": dynamic, "diffusion": given["diffusion"], "gaps": given["gaps"]}
        recorded |= {"groups": tuple(each.name for each in groups), "scale": given["scale"]}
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
    check_method(model, options)
    held = check_fixed(fixed, parameters.names)
    remarks = list(request.remarks)
    for name, (value, why) in inputs.outcome.held(inputs.y).items():
        if np.isnan(held[at := parameters.names.index(name)]):
            held[at] = value
            remarks.append(f"{name} is held at {value:g}: {why}. fixed= gives it another value.")
    free = np.isnan(held)
    given = np.where(free, check_start(start, parameters.names), held)
    check_given(model, given, free, options["maxiter"])
    cautions = check_identified(inputs, dependence, parameters, held) if options["maxiter"] else []
    doubt = separation_in_doubt(inputs, dependence, held, options) if options["maxiter"] else None
    first = starting_values(model, given)
    if doubt and np.isnan(given[parameters.coef]).any():
        first = np.where(np.isnan(given), model.reported(level_start(model, first))[0], given)
    check_index(model, first)
    if request.print_init:
        print("Starting values:", named(parameters.names, first))

    settings = request.settings(parameters, given, free)
    try:
        maximum, held_start = maximise_dynamics(model, first, settings, request.monitor)
    except EstimationError as error:
        raise doubt or error from None
    remarks += [settle_separation(maximum, doubt)] if doubt else []
    remarks += start_up_remarks(parameters, held_start)
    maximum, ridges = with_honest_errors(maximum)
    found = maximum.found
    used = {**options, "R": found.simulation.draws if found.simulation else options["R"]}
    spec = Specification(dependence.kind, inputs.outcome.link_name, {**used, **recorded})
    return LikelihoodFit(
        inputs, spec, dependence, found, maximum.settings, remarks, cautions, ridges
    )


def _print_iteration(iteration: int, llf: float, distance: float, at: Mapping[str, float]) -> None:
    print(
        f"Iteration {iteration}: log-likelihood {llf:.6f}, {distance:.2g} standard errors from "
        f"the optimum; {named(list(at), list(at.values()))}"
    )
