"""What `sbinary_ris` and `sbinary_transition` share: their options, and the way to a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spldv_py.arrays import Floats
from spldv_py.errors import InputError
from spldv_py.estimators.likelihood.latent import LatentModel
from spldv_py.estimators.likelihood.maximise import (
    LIKELIHOODS,
    SPLDV_DRAWS,
    Settings,
    maximise,
    starting_values,
)
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import (
    check_choice,
    check_count,
    check_fixed,
    check_flag,
    check_number,
    check_seed,
    check_spatial_parameter,
    check_start,
)
from spldv_py.results.fits.base import Specification
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.spatial.filter import SpatialFilter

# An index is in standard deviations of the error, so one this large is a slip.
_LARGEST_INDEX = 1e6


@dataclass(frozen=True, eq=False)
class Request:
    """The checked options. ``options`` holds them as they will be used, for the fit's record."""

    options: dict[str, Any]
    seed: np.random.SeedSequence
    verbose: bool
    print_init: bool
    remarks: list[str]


def check_request(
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
) -> Request:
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
    if name in ("guided", "ep") and (series or varcov == "sigma"):
        options.update(varcov="invsigma", approximation=False)
        remarks.append(
            f"varcov and approximation were ignored: likelihood={name!r} needs no inverse. They "
            "act on 'spldv' and 'ghk'."
        )
    if name == "ep" and R is not None:
        options["R"] = None
        remarks.append("R was ignored: likelihood='ep' makes no draws.")
    flags = check_flag("verbose", verbose), check_flag("print_init", print_init)
    return Request(options, check_seed(seed), *flags, remarks)


def _check_draws(R: object, likelihood: str) -> int | None:
    if R is None:
        return SPLDV_DRAWS if likelihood == "spldv" else None
    draws = check_count("R", R, least=2)
    if draws % 2 and likelihood == "spldv":
        raise InputError(f"R is {draws}. The draws come in antithetic pairs: give an even number.")
    return draws + draws % 2


def fit_likelihood(
    inputs: Inputs, kind: str, request: Request, start: object, fixed: object, **recorded: object
) -> LikelihoodFit:
    """Estimate the model. ``recorded`` are the front end's own options, for ``fit.model``."""
    names = [*inputs.names, "lambda" if kind == "SAR" else "rho"]
    model = LatentModel(inputs.y, inputs.Z, SpatialFilter(inputs.W), kind)
    held = check_fixed(fixed, names)
    free = np.isnan(held)
    given = np.where(free, check_start(start, names), held)
    check_spatial_parameter(model.spatial, names[-1], given[-1], free[-1])
    first = starting_values(model, given)
    _check_index(inputs.Z, first[:-1])
    if request.print_init:
        print("Starting values:", _named(names, first))

    options = request.options
    settings = Settings(
        likelihood=options["likelihood"],
        draws=options["R"],
        seed=request.seed,
        varcov=options["varcov"],
        pw=options["pw"] if options["approximation"] else None,
        free=free,
        maxiter=options["maxiter"],
        tol=options["tol"],
    )
    monitor = partial(_print_iteration, names) if request.verbose else None
    found = maximise(model, first, settings, monitor)
    used = {**options, "R": found.simulation.draws if found.simulation else options["R"]}
    spec = Specification(kind, "probit", {**used, **recorded})
    return LikelihoodFit(inputs, spec, names, found, model.spatial, settings, request.remarks)


def _check_index(Z: Floats, delta: Floats) -> None:
    with np.errstate(all="ignore"):
        largest = np.abs(Z @ delta).max()
    if not largest <= _LARGEST_INDEX:
        raise InputError(
            f"The values in start or fixed give an index as large as {largest:.3g}. Check them "
            "against the regressors' units."
        )


def _print_iteration(
    names: Sequence[str], iteration: int, llf: float, distance: float, theta: Floats
) -> None:
    print(
        f"Iteration {iteration}: log-likelihood {llf:.6f}, {distance:.2g} standard errors from "
        f"the optimum; {_named(names, theta)}"
    )


def _named(names: Sequence[str], values: Floats) -> str:
    return ", ".join(map("{} = {:.6g}".format, names, values))
