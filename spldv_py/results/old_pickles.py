"""What earlier formats called things, and the fields that have changed since.

Formats 1 and 2 pickled our objects themselves, and so name many modules. Format 1 had no number.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.inputs.row_variables import Numbers
from spldv_py.inputs.weights.matching import MatchedBy
from spldv_py.postestimation.uncertainty import ParameterDraws

OLD_MODULES = {
    "effects": "averaging changes hazard_ratios impacts model shifts system_impacts system_model "
    "system_regressors uncertainty",
    "estimators": "gmm instruments likelihood links simulated",
    "estimators.gmm": "estimate instruments steps",
    "estimators.likelihood": "correction maximise simulated",
    "inputs": "assembly baseline bundle exposure layout locations responses risk_set system "
    "weights",
    "inputs.formula": "design equation evaluation factors scope syntax terms transforms",
    "inputs.panel": "baseline exposure locations risk_set",
    "inputs.weights": "links scaling",
    "model": "dependence endogenous links outcomes parameters",
    "postestimation": "changes options uncertainty",
    "postestimation.duration": "hazards",
    "postestimation.single": "impacts model unit_effects",
    "postestimation.system": "impacts model",
    "results": "bayes_probit duration_fit frequentist gmm_fit hazard_ratios hypothesis impacts "
    "index_effects lgmm_fit likelihood_fit specification summary system_fit tables",
    "results.fits": "base bayes_probit duration frequentist gmm likelihood system",
    "results.inference": "hypothesis propagation",
    "results.report": "summary tables",
    "samplers": "chains prior system_parameters",
    "samplers.system": "parameters",
    "simulate": "sample study study_result",
    "spatial": "filter system_filter",
}
"""The modules that the pickles of any release name, by package."""

RENAMED = {
    "effects.impacts.Effects": "MarginalEffects",
    "effects.shifts.Term": "ColumnChange",
    "effects.system_model.Draw": "SystemDraw",
    "estimators.likelihood.Settings": "LikelihoodSettings",
    "inputs.formula.equation.Response": "BinaryResponse",
    "inputs.weights.links.Hints": "Metadata",
    "results.hazard_ratios._ratio_table": "posterior_table",
    "results.index_effects._simulated_table": "simulated_table",
    "results.specification.Options": "FrozenOptions",
    "samplers.system_parameters.Parameters": "SystemParameters",
}
"""The present name of each class or function that has a new one. A move alone needs no entry.

The old module must not have another class under the old name. If two classes have come to share a
name, give the present one's whole path.
"""

Fields = dict[str, Any]


def upgrade(kind: type, fields: Fields) -> None:
    """Bring an old object's fields up to date. The objects among them already are."""
    for name in (base.__name__ for base in kind.__mro__):
        for old, new in _RENAMED_FIELDS.get(name, {}).items():
            if old in fields:
                fields[new] = fields.pop(old)
        if name in _UPGRADES:
            _UPGRADES[name](fields)


def _layout(fields: Fields) -> None:
    """Read how the rows were matched from the summary's words, which it kept."""
    how = fields.pop("how")
    for by in MatchedBy:
        if found := re.fullmatch(by.value.format("(.*)"), how, re.DOTALL):
            fields["matched_by"] = by
            fields.setdefault("id_column", found.group(1) if found.groups() else None)
            return


def _censored_response(fields: Fields) -> None:
    limits, absent = fields.pop("limits"), {"left": -np.inf, "right": np.inf}
    fields["row_variables"] = tuple(Numbers(x, limits[x], absent[x], "limit") for x in absent)


def _with_effects(inputs: Any, effects: str | None) -> Any:
    return replace(inputs, effects=effects, origin=replace(inputs.origin, effects=effects))


def _single_equation_fit(fields: Fields) -> None:
    """Format 1 kept one filter, and only the options said that there were unit effects."""
    if (spatial := fields.pop("_filter", None)) is None:
        return
    spec = fields["_spec"]
    fields["_inputs"] = _with_effects(fields["_inputs"], spec.options.get("effects"))
    fields["_dependence"] = fields["_inputs"].dependence(spec.kind, spatial)
    if "_found" in fields:
        # A likelihood's information and scores covered the fixed parameters too, in θ itself.
        found, free = fields["_found"].__dict__, fields["_free"]
        found.update(information=found["information"][np.ix_(free, free)], basis=np.eye(free.sum()))
        if found["scores"] is not None:
            found["scores"] = found["scores"][:, free]


def _duration_fit(fields: Fields) -> None:
    """Keep the meaning of a break such as "2006" among dates, which was its first moment."""
    baseline, periods = fields["_baseline"], fields["_inputs"].panel.periods
    if isinstance(periods, pd.DatetimeIndex | pd.PeriodIndex):
        breaks = tuple(pd.Index([x], dtype=periods.dtype)[0] for x in baseline.breaks)
        fields["_baseline"] = replace(baseline, breaks=breaks)


def _index_model(fields: Fields) -> None:
    """Format 1 kept a filter, a link and a flag for the error model."""
    if "link" in fields:
        inputs, kind = fields["inputs"], "SEM" if fields.pop("error_model") else "SAR"
        fields["dependence"] = inputs.dependence(kind, fields.pop("spatial"))
        fields["outcome"] = inputs.outcome.linked(fields.pop("link"))


def _impacts(fields: Fields) -> None:
    """Take the fit's warnings out of the notes, where they were kept."""
    notes, prefix = fields.get("_notes", ()), "Warning: "
    fields["_warnings"] = [x.removeprefix(prefix) for x in notes if x.startswith(prefix)]
    fields["_notes"] = [x for x in notes if not x.startswith(prefix)]


def _marginal_effects(fields: Fields) -> None:
    model = fields["model"]
    if fields["centre"].effects is not None and not model.inputs.effects:
        fields["model"] = replace(model, inputs=_with_effects(model.inputs, "random"))


_RENAMED_FIELDS = {
    "DeltaMethod": {"unit_effects": "effects"},
    "IndexModel": {"unit_effects": "effects"},
    "MonteCarlo": {"unit_effects": "effects"},
    "ParameterDraws": {"unit_effects": "effects"},
    "SystemEffects": {"draws": "centre"},
    "Weights": {"hints": "metadata"},
}

_UPGRADES: dict[str, Callable[[Fields], None]] = {
    "CensoredResponse": _censored_response,
    "DurationFit": _duration_fit,
    "Expression": lambda fields: fields.update(earlier=True),
    "Impacts": _impacts,
    "IndexModel": _index_model,
    "Layout": _layout,
    "MarginalEffects": _marginal_effects,
    "RatioEffects": lambda fields: fields.update(centre=ParameterDraws(fields["centre"][None])),
    "SingleEquationFit": _single_equation_fit,
}
