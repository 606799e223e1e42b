"""Open the pickles of earlier releases.

A pickle names each class by its module, and holds the attributes of its time. So the old module
names stay importable, and lead to where each class lives now; then a fit's state is upgraded.
Format 1 had no number. Raise `FORMAT` in any release that changes what a pickle holds.
"""

import sys
from dataclasses import replace
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from spldv_py.errors import InputError
from spldv_py.postestimation.single.model import IndexModel

FORMAT = 2

# The modules of format 1 that held something a pickle can name, and where their contents went.
_MOVED = {
    "effects.averaging": "postestimation.options",
    "effects.changes": "postestimation.changes",
    "effects.frailties": "postestimation.duration.frailties",
    "effects.hazard_ratios": "postestimation.duration.hazards",
    "effects.hazards": "postestimation.duration.hazards",
    "effects.impacts": "postestimation.single.impacts",
    "effects.model": "postestimation.single.model",
    "effects.shifts": "postestimation.changes",
    "effects.system_impacts": "postestimation.system.impacts",
    "effects.system_model": "postestimation.system.model",
    "effects.system_regressors": "postestimation.system.model",
    "effects.uncertainty": "postestimation.uncertainty",
    "estimators.gmm": "estimators.gmm.estimate",
    "estimators.instruments": "estimators.gmm.instruments",
    "estimators.likelihood": "estimators.likelihood.maximise",
    "estimators.links": "model.links",
    "estimators.simulated": "estimators.likelihood.simulated",
    "inputs.baseline": "inputs.panel.baseline",
    "inputs.exposure": "inputs.panel.exposure",
    "inputs.history": "inputs.panel.history",
    "inputs.locations": "inputs.panel.locations",
    "inputs.risk_set": "inputs.panel.risk_set",
    "inputs.system": "inputs.bundle",
    "inputs.weights": "inputs.weights.scaling",
    "results.bayes_probit": "results.fits.bayes_probit",
    "results.duration_fit": "results.fits.duration",
    "results.frequentist": "results.fits.frequentist",
    "results.gmm_fit": "results.fits.gmm",
    "results.hypothesis": "results.inference.hypothesis",
    "results.index_effects": "results.fits.single_equation",
    "results.lgmm_fit": "results.fits.gmm",
    "results.likelihood_fit": "results.fits.likelihood",
    "results.specification": "results.fits.base",
    "results.summary": "results.report.summary",
    "results.system_fit": "results.fits.system",
    "results.tables": "results.report.tables",
    "samplers.system_parameters": "samplers.system.parameters",
    "simulate.study_result": "simulate.study",
    "model.endogenous": "model.terms.first_stage",
}
# Classes and functions with a new name, or that parted from the rest of their module.
_RENAMED = {
    "effects.model.IndexModel": "results.pickles._FormatOneIndexModel",
    "results.index_effects._simulated_table": "results.inference.propagation.simulated_table",
    "estimators.likelihood.Settings": "estimators.likelihood.maximise.LikelihoodSettings",
    "effects.impacts.Effects": "postestimation.single.impacts.MarginalEffects",
    "inputs.weights.links.Hints": "inputs.weights.links.Metadata",
    "inputs.formula.equation.Response": "inputs.responses.binary.BinaryResponse",
    "inputs.responses.OrderedResponse": "inputs.responses.ordered.OrderedResponse",
    "inputs.responses.CensoredResponse": "inputs.responses.censored.CensoredResponse",
    "effects.shifts.Term": "postestimation.changes.ColumnChange",
    "effects.system_model.Draw": "postestimation.system.model.SystemDraw",
    "samplers.system_parameters.Parameters": "samplers.system.parameters.SystemParameters",
    "results.specification.Options": "results.fits.base.FrozenOptions",
}


def keep_old_names() -> None:
    """Make the modules of earlier formats answer for what has moved out of them."""
    sys.modules.setdefault("spldv_py.effects", ModuleType("spldv_py.effects")).__path__ = []
    for old in {*_MOVED, *(name.rpartition(".")[0] for name in _RENAMED)}:
        module = sys.modules.setdefault(f"spldv_py.{old}", ModuleType(f"spldv_py.{old}"))
        vars(module)["__getattr__"] = partial(_find, old)


def _find(old: str, name: str) -> Any:
    place = _RENAMED.get(f"{old}.{name}")
    if place is None and (old not in _MOVED or name.startswith("__")):
        raise AttributeError(f"module 'spldv_py.{old}' has no attribute {name!r}")
    module, _, name = (place or f"{_MOVED[old]}.{name}").rpartition(".")
    return getattr(import_module(f"spldv_py.{module}"), name)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled fit as this release keeps them."""
    written = state.pop("_format", 1)
    if written > FORMAT:
        raise InputError(
            f"This fit was pickled in format {written}, and this release of spldv_py reads formats "
            f"up to {FORMAT}. Upgrade spldv_py."
        )
    if written == 1 and "_filter" in state:
        _upgrade_single_equation(state)
    if "_dependence" in state:
        state["_parameters"] = state["_inputs"].parameters(state["_dependence"])
    return state


def _upgrade_single_equation(state: dict[str, Any]) -> None:
    """Format 1 kept one filter, and knew its parameters' order by convention."""
    spec = state["_spec"]
    state["_inputs"] = inputs = replace(state["_inputs"], effects=spec.options.get("effects"))
    state["_dependence"] = inputs.dependence(spec.kind, state.pop("_filter"))
    state["_parameters"] = inputs.parameters(state["_dependence"])
    if "_found" in state:
        # A likelihood's information and scores covered the fixed parameters too, in θ itself.
        found, free = vars(state["_found"]), state["_free"]
        found.update(information=found["information"][np.ix_(free, free)], basis=np.eye(free.sum()))
        if found["scores"] is not None:
            found["scores"] = found["scores"][:, free]
        state.pop("_scores", None)


class _FormatOneIndexModel:
    """Becomes an `IndexModel`. Format 1 kept a filter, a link and a flag for the error model."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        inputs = state["inputs"]
        dependence = inputs.dependence(
            "SEM" if state.pop("error_model") else "SAR", state.pop("spatial")
        )
        outcome = inputs.outcome.linked(state.pop("link"))
        parameters = inputs.parameters(dependence)
        vars(self).update(state, dependence=dependence, parameters=parameters, outcome=outcome)
        self.__class__ = IndexModel  # type: ignore[assignment]
