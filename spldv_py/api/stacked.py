"""What `smultinomial` and `sselection` share: their options, and the way to a fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from spldv_py.api.likelihood import AnyFit, LikelihoodCall
from spldv_py.api.likelihood_checks import check_given, check_identified, check_index
from spldv_py.arrays import Bools, Floats
from spldv_py.errors import EstimateWarning, InputError, listing, warn
from spldv_py.estimators.likelihood.maximise import Maximum, maximise
from spldv_py.estimators.likelihood.start import starting_values
from spldv_py.inputs.options import row_options
from spldv_py.inputs.stacked import StackedInputs
from spldv_py.model.stacked import StackedModel
from spldv_py.postestimation.system.model import JointDesign

# Each option of the single equations that these models lack: its default, and what it would add.
_NOT_TAKEN = {
    "effects": (None, "unit effects"),
    "groups": (None, "group effects"),
    "scale": (None, "model for the scale"),
    "dynamic": (False, "dynamics"),
    "diffusion": (False, "dynamics"),
    "gaps": ("raise", "dynamics"),
}


def fit_stacked(
    kind_of_fit: type[AnyFit],
    prepare: Callable[..., StackedInputs],
    weak: Callable[[Any, Bools], str | None],
    given: Mapping[str, Any],
    **recorded: Any,
) -> AnyFit:
    """Estimate the model. ``given`` holds all the call's arguments, and ``recorded`` its own.

    ``weak`` words a warning, given the inputs and which of the covariance's parameters are free.
    """
    for option, (default, what) in _NOT_TAKEN.items():
        if np.ndim(given[option]) or given[option] not in (default, None):
            raise InputError(
                f"{option} is for models with one equation, such as sordered: this one takes no "
                f'{what}. Leave {option} out. A panel is then pooled, and vce="spatial" allows '
                "for what a unit's rows have in common."
            )
    call = LikelihoodCall(given)
    (kind, others, further), maxiter = call.spatial_terms(), call.options["maxiter"]
    with call.computing():
        inputs = prepare(further=further, **row_options(given))
        model = inputs.latent_model(inputs.dependence(kind))
        parameters = model.parameters
        _check_names(parameters.names)
        held, values = call.values(model, inputs.listed(parameters.names))
        free, cautions = np.isnan(held), []
        if maxiter:
            inputs.check_estimable(model.holding(free))
            cautions = _check_dependence(inputs, model, held)
            if caution := weak(inputs, free[parameters["covariance"]]):
                warn(caution, EstimateWarning)
                cautions.append(caution)
        first = starting_values(model, values)
        check_given(model, first, free, maxiter)
        check_index(model, first)
        settings = call.settings(parameters, values, free)
        maximum = Maximum(model, settings, maximise(model, first, settings, call.monitor))
        return call.fit(kind_of_fit, inputs, maximum, cautions, **recorded, other_lags=others)


def _check_names(names: Sequence[str]) -> None:
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(
            f"Two parameters would be called {listing(repeated)}. Rename that column of the data, "
            "or that key of varying."
        )


def _check_dependence(inputs: StackedInputs, model: StackedModel, held: Floats) -> list[str]:
    """Check each set of spatial parameters against the regressors of its own equations."""
    dependence, cautions = model.dependence, []
    sets = dependence.by_set(held[model.parameters.spatial])
    designs = inputs.designs if len(sets) > 1 else [JointDesign.of(inputs.designs).inputs]
    for design, own, values in zip(designs, dependence.sets, sets, strict=True):
        parameters = design.parameters(own)
        alone = np.full(len(parameters), np.nan)
        alone[parameters.spatial] = values
        cautions += check_identified(design, own, parameters, alone)
    return cautions
