"""What the estimators by maximum likelihood share: their options, and the way to a fit."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np

from spldv_py.api.likelihood_checks import (
    check_given,
    check_identified,
    check_index,
    check_method,
    separation_in_doubt,
    settle_separation,
)
from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.errors import EstimationError, InputError
from spldv_py.estimators.likelihood.maximise import (
    LIKELIHOODS,
    SPLDV_DRAWS,
    LikelihoodSettings,
    Maximum,
)
from spldv_py.estimators.likelihood.profile import with_doubt_about_zero, with_honest_errors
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
    row_options,
    with_values,
)
from spldv_py.inputs.panel.terms import check_dynamics
from spldv_py.inputs.prepare import prepare
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.inputs.row_variables import GroupVariable
from spldv_py.model.dependence import KINDS, spatial_names
from spldv_py.model.latent import LatentModel
from spldv_py.model.parameters import UNIT_VARIANCE, Parameters
from spldv_py.model.terms.dynamics import DIFFUSION, PERSISTENCE
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.fits.likelihood_accuracy import start_up_remarks
from spldv_py.runtime.threads import computing

AnyFit = TypeVar("AnyFit", bound=LikelihoodFit)

_ONLY_IN_RIS = {"print_init": False, "varcov": "invsigma", "approximation": None, "pw": 5}


class LikelihoodCall:
    """An estimator's ``arguments``, of which those about the likelihood are checked here.

    ``options`` holds those as they will be used, for the fit's record.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        self.arguments = given = {**_ONLY_IN_RIS, **arguments}
        name = check_choice("likelihood", given["likelihood"], LIKELIHOODS)
        series = name == "spldv" if given["approximation"] is None else given["approximation"]
        self.options: dict[str, Any] = {
            "likelihood": name,
            "R": _check_draws(given["R"], name),
            "varcov": check_choice("varcov", given["varcov"], ("invsigma", "sigma")),
            "approximation": check_flag("approximation", series),
            "pw": check_count("pw", given["pw"]),
            "maxiter": check_count("maxiter", given["maxiter"], least=0),
            "tol": None if given["tol"] is None else check_number("tol", given["tol"], 0),
        }
        self.remarks = []
        if name not in ("spldv", "ghk") and (series or given["varcov"] == "sigma"):
            self.options.update(varcov="invsigma", approximation=False)
            self.remarks.append(
                f"varcov and approximation were ignored: likelihood={name!r} needs no inverse. "
                "They act on 'spldv' and 'ghk'."
            )
        if name in ("ep", "corrected") and given["R"] is not None:
            self.options["R"] = None
            self.remarks.append(f"R was ignored: likelihood={name!r} makes no draws.")
        self.monitor = _print_iteration if check_flag("verbose", given["verbose"]) else None
        self.print_init = check_flag("print_init", given["print_init"])
        self._seed = check_seed(given["seed"])

    def computing(self) -> AbstractContextManager[None]:
        """Open the threads and the progress bar."""
        n_jobs, progress = self.arguments["n_jobs"], self.arguments["progress"]
        return computing("Likelihood", n_jobs, progress, unit="pass")

    def spatial_terms(self) -> tuple[str, tuple[str, ...], dict[str | None, Any]]:
        """Return the kind of model, the labels of ``other_lags``, and all the further weights."""
        kind = check_choice("model", self.arguments["model"], KINDS)
        listw2 = self.arguments["listw2"]
        others: Any = check_further_weights(kind, listw2, self.arguments["other_lags"])
        return kind, tuple(others), {**others, **({} if listw2 is None else {None: listw2})}

    def values(
        self, model: LatentModel, listed: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Return the values that are held, and those together with ``start``; NaN elsewhere.

        ``listed`` is the order in which the user sees θ, and so that of a ``start`` without names.
        """
        check_method(model, self.options)
        names = model.parameters.names
        held = check_fixed(self.arguments["fixed"], names)
        for name, (value, why) in model.outcome.held(model.y).items():
            if np.isnan(held[at := names.index(name)]):
                held[at] = value
                self.remarks.append(
                    f"{name} is held at {value:g}: {why}. fixed= gives it another value."
                )
        start = np.empty(len(names))
        start[listed] = check_start(self.arguments["start"], np.array(names)[listed].tolist())
        given = np.where(np.isnan(held), start, held)
        check_given(model, given, np.isnan(held), self.options["maxiter"])
        return held, given

    def settings(self, parameters: Parameters, given: Floats, free: Bools) -> LikelihoodSettings:
        """Return those of a search, where ``given`` is NaN if the caller set no value."""
        options, unset = self.options, np.isnan(given)
        return LikelihoodSettings(
            likelihood=options["likelihood"],
            draws=options["R"],
            seed=self._seed,
            varcov=options["varcov"],
            pw=options["pw"] if options["approximation"] else None,
            free=free,
            maxiter=options["maxiter"],
            tol=options["tol"],
            pilot=bool(unset[free].all()),
            other_starts=bool(unset[parameters.spatial][free[parameters.spatial]].all()),
        )

    def fit(
        self, kind: type[AnyFit], inputs: Inputs, maximum: Maximum, cautions: list[str], **own: Any
    ) -> AnyFit:
        """Label the maximum. ``own`` are the estimator's other options, for ``fit.model``."""
        maximum, ridges = with_honest_errors(maximum)
        maximum = with_doubt_about_zero(maximum)
        found, dependence = maximum.found, maximum.model.dependence
        draws = found.simulation.draws if found.simulation else self.options["R"]
        options = {**self.options, "R": draws, **own}
        spec = Specification(dependence.kind, inputs.outcome.link_name, options)
        return kind(
            inputs, spec, dependence, found, maximum.settings, self.remarks, cautions, ridges
        )


def _check_draws(R: object, likelihood: str) -> int | None:
    if R is None:
        return SPLDV_DRAWS if likelihood == "spldv" else None
    draws = check_count("R", R, least=2)
    if draws % 2 and likelihood == "spldv":
        raise InputError(f"R is {draws}. The draws come in antithetic pairs: give an even number.")
    return draws + draws % 2


def fit_latent_model(
    call: LikelihoodCall,
    response: Reader = BinaryResponse,
    reserved: Sequence[str] = (),
    **recorded: Any,
) -> LikelihoodFit:
    """Fit `sbinary_ris` or one of its kin.

    ``reserved`` are the outcome's own parameters, and ``recorded`` its options, for ``fit.model``.
    """
    given, (kind, others, further) = call.arguments, call.spatial_terms()
    effects = check_choice("effects", given["effects"], (None, "random", "correlated"))
    reserved = ["lambda", "rho", *spatial_names(kind, list(others)), *reserved]
    groups = GroupVariable.each_of(given["groups"])
    reserved += [each.variance for each in groups]
    dynamic = check_dynamics(*(given[name] for name in ("dynamic", "diffusion", "gaps", "time")))
    reserved += [PERSISTENCE, DIFFUSION, "sigma"] if dynamic == "latent" else []
    with call.computing():
        inputs = prepare(
            given["formula"],
            given["data"],
            given["listw"],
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
            gaps=given["gaps"],
            scale=given["scale"],
            **row_options(given),
        )
        recorded |= {"effects": effects, "other_lags": others}
        recorded |= {"dynamic": dynamic, "diffusion": given["diffusion"], "gaps": given["gaps"]}
        recorded |= {"groups": tuple(each.name for each in groups), "scale": given["scale"]}
        return fit_likelihood(inputs, kind, call, **recorded)


def fit_likelihood(
    inputs: Inputs, kind: str, call: LikelihoodCall, **recorded: Any
) -> LikelihoodFit:
    """Estimate the model. ``recorded`` are the front end's own options, for ``fit.model``."""
    dependence, options = inputs.dependence(kind), call.options
    model = inputs.latent_model(dependence)
    parameters, (held, given) = model.parameters, call.values(model)
    cautions = check_identified(inputs, dependence, parameters, held) if options["maxiter"] else []
    doubt = separation_in_doubt(inputs, dependence, held, options) if options["maxiter"] else None
    first = starting_values(model, given)
    if doubt and np.isnan(given[parameters.coef]).any():
        first = np.where(np.isnan(given), model.reported(level_start(model, first))[0], given)
    check_index(model, first)
    if call.print_init:
        print("Starting values:", with_values(parameters.names, first))

    settings = call.settings(parameters, given, np.isnan(held))
    try:
        maximum, held_start = maximise_dynamics(model, first, settings, call.monitor)
    except EstimationError as error:
        raise doubt or error from None
    call.remarks += [settle_separation(maximum, doubt)] if doubt else []
    call.remarks += start_up_remarks(parameters, held_start)
    return call.fit(LikelihoodFit, inputs, maximum, cautions, **recorded)


def _print_iteration(iteration: int, llf: float, distance: float, at: Mapping[str, float]) -> None:
    print(
        f"Iteration {iteration}: log-likelihood {llf:.6f}, {distance:.2g} standard errors from "
        f"the optimum; {with_values(list(at), at.values())}"
    )
