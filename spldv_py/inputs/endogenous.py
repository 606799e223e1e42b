"""A formula with excluded instruments, ``y ~ regressors | lagged | instruments``, to `Inputs`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.design import Design
from spldv_py.inputs.formula.equation import Equation
from spldv_py.inputs.identification import check_finite, check_rank
from spldv_py.inputs.layout import Options
from spldv_py.inputs.options import suggestion
from spldv_py.inputs.prepare import bind_all, prepare
from spldv_py.inputs.tables import take
from spldv_py.model.terms.first_stage import FirstStage

_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|[~|()\[\]]""")
_FORM = "'y ~ regressors | regressors to lag, or 0 | excluded instruments'"


def prepare_instrumented(
    formula: str, data: Any, listw: Any, endog: object, **options: Any
) -> Inputs:
    """Check and align the outcome's equation and the first stage of ``endog``."""
    if not isinstance(endog, str):
        raise InputError(
            f"endog is {endog!r}. Give the name of one regressor; only one may be endogenous."
        )
    outcome_part, instrument_part = _parts(formula)
    keys = Options(options["unit"], options["time"])
    (excluded,), frame, _ = bind_all([instrument_part], data, keys, None)
    excluded.refuse_outcome(excluded.response)
    inputs = prepare(
        outcome_part, frame, listw, reserved=("lambda", "corr"), latent=True, separation="later",
        columns=excluded.variables, **options,
    )  # fmt: skip
    return replace(inputs, formula=formula, first_stage=_first_stage(inputs, excluded, endog))


def _parts(formula: object) -> tuple[str, str]:
    """Return the outcome's formula, and the response on the excluded instruments."""
    if not isinstance(formula, str):
        raise InputError(f"formula is of type {type(formula).__name__}. Give text such as {_FORM}.")
    depth, tilde, bars = 0, None, []
    for token in _TOKEN.finditer(formula):
        depth += (token[0] in "([") - (token[0] in ")]")
        if depth == 0 and token[0] == "~":
            tilde = token.start()
        elif depth == 0 and token[0] == "|" and tilde is not None:
            bars.append(token.start())
    if tilde is None or len(bars) != 2:
        raise InputError(
            f"The formula {formula!r} needs three parts after its ~: {_FORM}, as in "
            "'y ~ x + h | 0 | z'."
        )
    return formula[: bars[1]], f"{formula[:tilde]}~{formula[bars[1] + 1 :]}"


def _first_stage(inputs: Inputs, excluded: Equation, endog: str) -> FirstStage:
    column, variables = _endogenous_column(inputs, endog)
    own = take(inputs.data, excluded.variables, inputs.rows)
    design = Design(excluded.terms, excluded.expressions, own, own, intercept=False)
    instruments, label = design.matrix(own), inputs.names[column]
    if not design.names:
        raise InputError(
            f"The formula has no excluded instrument. Name one in its third part: {_FORM}."
        )
    if repeated := [name for name in design.names if name in inputs.names]:
        raise InputError(
            f"{listing(repeated)} is both a regressor and an excluded instrument. The other "
            "regressors are instruments already: keep the third part for those that the outcome's "
            "equation leaves out."
        )
    if shared := [name for name in excluded.variables if name in variables]:
        raise InputError(
            f"An excluded instrument is made from {listing(shared)}, which is endogenous. Remove "
            "that instrument."
        )
    check_finite(instruments, design.names, own.index)
    names = [*inputs.names[:column], *inputs.names[column + 1 :], *design.names]
    Q = np.column_stack([np.delete(inputs.Z, column, axis=1), instruments])
    check_rank(np.column_stack([Q, inputs.Z[:, column]]), [*names, label])
    labels = [f"{label}~`sigma`" if name == "sigma" else f"{label}~{name}" for name in names]
    return FirstStage(column, Q, (*labels, f"{label}~sigma", "corr"), len(design.names))


def _endogenous_column(inputs: Inputs, endog: str) -> tuple[int, list[str]]:
    """Find the one column of Z that ``endog`` names or enters, and the variables behind it."""
    regressors, own = inputs.regressors, inputs.names[: inputs.regressors.width]
    if endog in regressors.variables:
        variables = [endog]
    elif endog in own and endog != "Intercept":
        entering = regressors.columns_of.items()
        variables = [name for name, columns in entering if own.index(endog) in columns]
    else:
        known = list(regressors.variables)
        raise InputError(
            f"endog is {endog!r}, which is not among the regressors.{suggestion(endog, known)} "
            "Put it in the formula's first part."
        )
    # A term such as h:x is endogenous through the variable that enters nowhere else.
    alone = [name for name in variables if len(regressors.columns_of[name]) == 1]
    columns = regressors.columns_of[(alone or variables)[0]]
    if any(regressors.variables[name] is not None for name in alone or variables) or (
        len(columns) == 1 and columns[0] < len(own) and len(np.unique(inputs.Z[:, columns[0]])) < 3
    ):
        raise InputError(
            f"{endog} is not a continuous number, and its first stage is a linear regression with "
            "normal errors. For two binary outcomes with correlated errors, use sbinary_system."
        )
    if np.isin(columns, regressors.lagged).any():
        raise InputError(
            f"{endog} is endogenous, and so would its spatial lag be. Remove it from the "
            "formula's second part."
        )
    if len(columns) > 1:
        raise InputError(
            f"{endog} enters several terms: {listing(own[j] for j in columns)}. Each would be "
            "endogenous, and the model takes only one. Keep a single term in it."
        )
    return int(columns[0]), alone
