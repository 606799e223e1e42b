"""Formula, data and weights to `Inputs`, for a cross-section or a pooled panel."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.assembly import (
    Note,
    Observations,
    Origin,
    assemble,
    check_estimable,
    dropped_notes,
    island_notes,
)
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.equation import Equation, bind
from spldv_py.inputs.formula.scope import caller_variables
from spldv_py.inputs.formula.terms import split
from spldv_py.inputs.layout import Layout, Options, place
from spldv_py.inputs.tables import as_frame, select, take


def prepare(
    formula: str,
    data: Any,
    listw: Any,
    *,
    unit: Hashable = None,
    time: Hashable = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    reserved: Collection[str] = ("lambda", "rho"),
    separation: str = "raise",
) -> Inputs:
    """Check and align one equation. ``reserved`` holds the names of the model's own parameters."""
    options = Options(unit, time, align, style, na_action)
    return _prepare([formula], data, listw, options, subset, reserved, separation)[0]


def prepare_system(
    formulas: Sequence[str],
    data: Any,
    listw: Any,
    *,
    pair_weights: Mapping[tuple[str, str], Any] | None = None,
    unit: Hashable = None,
    time: Hashable = None,
    align: str = "auto",
    style: str | None = None,
    subset: Any = None,
    na_action: str = "raise",
    reserved: Collection[str] = ("lambda",),
    separation: str = "warn",
) -> tuple[tuple[Inputs, ...], dict[tuple[str, str], Sparse]]:
    """Check several equations on the same rows, and align the weights of single terms to them."""
    if not isinstance(formulas, list | tuple) or len(formulas) < 2:
        raise InputError(
            "formulas must be a list of two or more, such as ['y1 ~ x', 'y2 ~ x + z']. For one "
            "outcome use sbinary_bayes."
        )
    options = Options(unit, time, align, style, na_action)
    system = _prepare(formulas, data, listw, options, subset, reserved, separation)
    return system, align_pair_weights(system, {} if pair_weights is None else pair_weights)


def bind_all(
    formulas: Sequence[str], data: Any, options: Options, subset: Any
) -> tuple[list[Equation], pd.DataFrame, Bools]:
    """Return the equations, the data with the caller's vectors added, and the subset."""
    for formula in formulas:
        split(formula)  # arguments in the wrong order show here first
    frame, outside = as_frame(data), caller_variables()
    bound = [bind(formula, frame, outside, options.keys) for formula in formulas]
    outcomes = [name for equation, _ in bound for name in equation.response.expression.columns]
    if len(bound) > 1:  # a dot stands for none of the system's outcomes
        bound = [bind(formula, frame, outside, [*options.keys, *outcomes]) for formula in formulas]
    for _, vectors in bound:
        for name, vector in vectors.items():
            frame[name] = vector.array
    return [equation for equation, _ in bound], frame, select(frame, subset, outside)


def _prepare(
    formulas: Sequence[str],
    data: Any,
    listw: Any,
    options: Options,
    subset: Any,
    reserved: Collection[str],
    separation: str,
) -> tuple[Inputs, ...]:
    equations, frame, wanted = bind_all(formulas, data, options, subset)
    _check_outcomes(equations)
    source = options.read(listw)
    used = [name for equation in equations for name in equation.columns]
    keep = options.complete(frame, [*options.keys, *used], wanted)
    layout = place(frame, source, options, keep)
    rows = layout.sort(keep)
    W = layout.weights_among(rows)
    notes = _sample_notes(layout, rows, W, wanted, keep)
    if len(equations) > 1:
        reserved = [*reserved, *(f"lambda_{equation.response.label}" for equation in equations)]
    system = []
    for equation in equations:
        y = equation.response.learn(take(frame, equation.response.expression.columns, rows))
        found = Observations(rows, y, W, rows, np.arange(len(rows)), W, notes=notes)
        origin = Origin(equation, options, source, layout, keep, tuple(reserved))
        system.append(assemble(origin, frame, found))
        check_estimable(system[-1], separation)
    return tuple(system)


def _check_outcomes(equations: list[Equation]) -> None:
    labels = [equation.response.label for equation in equations]
    if len(set(labels)) < len(labels):
        raise InputError(f"The equations repeat a response: {listing(labels)}. Give each its own.")
    for equation in equations:
        for other in equations:
            equation.refuse_outcome(other.response)


def _sample_notes(layout: Layout, rows: Ints, W: Sparse, wanted: Bools, keep: Bools) -> list[Note]:
    if W.nnz == 0:
        raise InputError(
            f"None of the {len(rows):,} rows in use has a neighbour among the others. Keep more "
            "rows, or build weights for this sample."
        )
    periods = int(np.count_nonzero(np.bincount(layout.period[rows])))
    rescaled = layout.weights[0].standardised and len(rows) < periods * len(layout.units)
    notes = dropped_notes(wanted, keep, rescaled)
    if panel := layout.panel(rows):
        shape = f"{len(panel.units):,} units, {len(panel.periods):,} periods"
        if absent := len(panel.units) * len(panel.periods) - len(rows):
            shape += f"; unbalanced, {absent:,} absent rows leave their period's weights"
        notes.append(("Panel", shape))
    return notes + island_notes(layout, rows, np.diff(W.indptr) == 0)


def align_pair_weights(
    system: tuple[Inputs, ...], pair_weights: Mapping[tuple[str, str], Any]
) -> dict[tuple[str, str], Sparse]:
    """Return the weights of single terms of a system, in its computing order."""
    outcomes = [inputs.response for inputs in system]
    pairs = [(equation, lagged) for equation in outcomes for lagged in outcomes]
    if not isinstance(pair_weights, Mapping) or any(key not in pairs for key in pair_weights):
        given = listing(pair_weights) if isinstance(pair_weights, Mapping) else "not a mapping"
        raise InputError(
            f"pair_weights must map (equation, lagged outcome), such as {pairs[1]}, to weights. "
            f"The outcomes are {listing(outcomes)}; its keys are {given}."
        )
    aligned = {}
    for pair, listw in pair_weights.items():
        try:
            aligned[pair] = _aligned(system[0], listw)
        except InputError as error:
            raise InputError(f"In pair_weights[{pair}]: {error}") from None
    return aligned


def _aligned(inputs: Inputs, listw: Any) -> Sparse:
    origin: Origin = inputs.origin
    layout = place(inputs.data, origin.options.read(listw), origin.options, origin.keep)
    by_position = layout.how.startswith("by position") and origin.layout.how.startswith("by id")
    if by_position and not np.array_equal(layout.unit, origin.layout.unit):
        raise InputError(
            "these weights have no ids, and could follow the data's order or that of listw, which "
            "differ. Give them ids."
        )
    W = layout.weights_among(inputs.rows)
    island_notes(layout, inputs.rows, (np.diff(W.indptr) == 0) & (np.diff(inputs.W.indptr) > 0))
    return W
