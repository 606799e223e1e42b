"""Formula, data and weights to `Inputs`, for a cross-section or a pooled panel."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.assembly import (
    FurtherWeights,
    Note,
    Origin,
    assemble,
    check_estimable,
    dropped_notes,
    island_notes,
    lost_link_notes,
    observations,
)
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.formula.equation import Equation, Reader, bind
from spldv_py.inputs.formula.scope import caller_frame, caller_variables
from spldv_py.inputs.formula.terms import split
from spldv_py.inputs.formula.values import is_categorical
from spldv_py.inputs.layout import Layout, Options, place
from spldv_py.inputs.options import check_flag
from spldv_py.inputs.panel.terms import (
    PREVIOUS,
    Past,
    check_effects,
    check_previous,
    consecutive_periods,
    informative_initial,
    is_meant,
    with_stand_in,
    with_timeline,
    with_unit_means,
)
from spldv_py.inputs.responses.binary import BinaryResponse
from spldv_py.inputs.row_variables import RowVariable
from spldv_py.inputs.subset import select
from spldv_py.inputs.tables import as_frame, find_column, has_all, missing_in, take

_KEEP_UNSEEN_ROWS = (
    "sbinary_ris, sordered, stobit, scount, smultinomial, sselection, sbinary_iv, sbinary_bayes "
    "and sbinary_gmm"
)


@dataclass(frozen=True)
class ModelNeeds:
    """What a model asks of the inputs, beyond one binary response on one matrix.

    ``latent`` says that it can take ``na_action="latent"``. ``further`` weights are by label, with
    None for ``listw2``. ``columns`` are any others that must be complete.
    """

    reserved: Collection[str] = ("lambda", "rho")  # the names of its own parameters
    separation: str = "raise"
    latent: bool = False
    response: Reader = BinaryResponse
    row_variables: Sequence[RowVariable] = ()
    scale: object = None
    further: Mapping[str | None, Any] | None = None
    effects: object = None
    dynamic: bool = False
    persistent: bool = False  # whether last period's y* enters, and with ``diffusion`` its lag
    diffusion: bool = False
    columns: Sequence[str] = ()


def prepare(formula: str, data: Any, listw: Any, *, subset: Any = None, **asked: Any) -> Inputs:
    """Check and align one equation. The other keywords are those of `Options` and `ModelNeeds`."""
    options = Options.taken_from(asked)
    return _prepare([formula], data, listw, options, subset, ModelNeeds(**asked))[0]


def prepare_system(
    formulas: Sequence[str],
    data: Any,
    listw: Any,
    *,
    pair_weights: Mapping[tuple[str, str], Any] | None = None,
    subset: Any = None,
    **options: Any,
) -> tuple[tuple[Inputs, ...], dict[tuple[str, str], Sparse]]:
    """Check several equations on the same rows, and align the weights of single terms to them."""
    if not isinstance(formulas, list | tuple) or len(formulas) < 2:
        raise InputError(
            "formulas must be a list of two or more, such as ['y1 ~ x', 'y2 ~ x + z']. For one "
            "outcome use sbinary_bayes."
        )
    needs = ModelNeeds(reserved=("lambda",), separation="allow")
    system = _prepare(formulas, data, listw, Options(**options), subset, needs)
    return system, align_pair_weights(system, {} if pair_weights is None else pair_weights)


def bind_all(
    formulas: Sequence[str],
    data: Any,
    options: Options,
    subset: Any,
    needs: ModelNeeds | None = None,
) -> tuple[list[Equation], pd.DataFrame, Bools]:
    """Return the equations, the data with the caller's vectors added, and the subset."""
    needs = needs or ModelNeeds()
    if options.na_action == "latent" and not needs.latent:
        raise InputError(
            f'na_action="latent" is for {_KEEP_UNSEEN_ROWS}. Use one of those, or na_action="omit" '
            "to drop the incomplete rows."
        )
    for formula in formulas:
        split(formula)  # arguments in the wrong order show here first
    outside = caller_variables()
    frame = caller_frame(formulas, outside, options.keys) if data is None else as_frame(data)
    has_previous = needs.dynamic is True and is_meant(formulas[0], frame, outside)
    readable = with_stand_in(frame) if has_previous else frame
    bound = [
        bind(formula, readable, outside, options.keys, needs.response, needs.scale)
        for formula in formulas
    ]
    outcomes = [name for equation, _ in bound for name in equation.response.expression.columns]
    if len(bound) > 1:  # a dot stands for none of the system's outcomes
        bound = [bind(formula, frame, outside, [*options.keys, *outcomes]) for formula in formulas]
    equations = []
    for equation, vectors in bound:
        for variable in (*equation.response.row_variables, *needs.row_variables):
            vectors |= variable.bind(frame, outside)
        for name, vector in vectors.items():
            frame[name] = vector.array
        equations.append(replace(equation, borrowed=tuple(vectors)))
    return equations, frame, select(frame, subset, outside)


def _prepare(
    formulas: Sequence[str],
    data: Any,
    listw: Any,
    options: Options,
    subset: Any,
    needs: ModelNeeds,
) -> tuple[Inputs, ...]:
    equations, frame, wanted = bind_all(formulas, data, options, subset, needs)
    _check_outcomes(equations)
    is_given = PREVIOUS in frame.columns or PREVIOUS in frame.index.names
    has_previous = PREVIOUS in equations[0].variables and not is_given
    frame = with_stand_in(frame) if has_previous else frame
    source, dynamic = options.read(listw), check_flag("dynamic", needs.dynamic)
    needed, optional = _needed(equations, options, needs), _optional(equations[0], needs)
    keep = options.complete(frame, needed, wanted, optional)
    calendar = consecutive_periods(frame, options, keep) if dynamic or needs.persistent else None
    columns = [name for equation in equations for name in equation.columns]
    layout = place(frame, source, options, keep, None, calendar, columns)
    reserved = list(needs.reserved)
    if len(equations) > 1:
        reserved += [f"lambda_{equation.response.label}" for equation in equations]
    intercept = not equations[0].response.has_constant
    origin = Origin(
        equations[0], options, source, layout, keep, tuple(reserved), intercept, dynamic=dynamic
    )
    further = (needs.further or {}).items()
    modelled = Past.of(layout, keep).previous >= 0 if dynamic else keep
    origin = replace(
        origin,
        further=tuple(FurtherWeights.match(*each, origin, frame) for each in further),
        row_variables=tuple(needs.row_variables),
        has_previous=has_previous,
        effects=check_effects(needs.effects, layout.unit[modelled], dynamic),
    )
    system: list[Inputs] = []
    notes: list[Note] = []
    for equation in equations:
        origin = replace(origin, equation=equation)
        found = observations(origin, frame, _outcomes(origin, frame))
        if not system:
            # A first period that only supplies lags is not counted as dropped.
            used = keep & ~modelled
            used[found.rows] = True
            notes = _sample_notes(layout, found.rows, found.W, wanted, used)
            for each in origin.further:
                each.warn_of_islands(layout, found.rows, found.W)
            if not used.all():
                remedy = _how_to_keep(frame, ~used, wanted, needed, optional)
                notes += lost_link_notes(origin, found.rows, ~used, remedy)
        if found.past and (past := informative_initial(found.extra, found.past)) != found.past:
            left_out = listing(name for name in found.past.initial if name not in past.initial)
            notes.append(("Left out", f"{left_out}, because the first outcomes are too alike"))
            found = found.with_past(past)
        inputs = assemble(origin, frame, replace(found, notes=notes))
        check_previous(inputs)
        inputs = with_unit_means(inputs) if origin.effects == "correlated" else inputs
        system.append(with_timeline(inputs, needs.diffusion) if needs.persistent else inputs)
        check_estimable(system[-1], needs.separation)
    return tuple(system)


def _needed(equations: list[Equation], options: Options, needs: ModelNeeds) -> list[Hashable]:
    """List the columns without which a row has no place. A first period needs no regressors."""
    if needs.dynamic and options.time is None:
        raise InputError("dynamic=True needs a panel. Give unit= and time=.")
    needed = [*options.keys, *needs.columns]
    for equation in equations:
        if options.na_action != "latent":
            needed += equation.response.expression.columns
        if options.na_action == "omit":
            variables = *equation.response.row_variables, *needs.row_variables
            needed += [name for variable in variables for name in variable.columns]
        if not needs.dynamic:
            needed += equation.variables
    return list(dict.fromkeys(needed))


def _optional(equation: Equation, needs: ModelNeeds) -> list[str]:
    """List the columns that ``na_action="latent"`` would allow to be missing."""
    if not needs.latent or needs.dynamic:
        return []
    return [x for x in equation.response.expression.columns if x not in equation.variables]


def _how_to_keep(
    data: pd.DataFrame, dropped: Bools, wanted: Bools, needed: list[Hashable], optional: list[str]
) -> str:
    """Word the way to keep dropped rows as neighbours, which needs their regressors."""
    masks = missing_in(data, [name for name in needed if name not in optional])
    lacking = listing(name for name, mask in masks.items() if mask[dropped].any())
    if not optional:
        return (
            "Fill in what is missing, or choose a sample that keeps neighbours together, such as "
            'a whole region. na_action="latent" keeps a row without an outcome as a neighbour, in '
            f"{_KEEP_UNSEEN_ROWS}, without dynamic=True."
        )
    steps = [f"fill in {lacking}"] if lacking else []
    if not wanted.all():
        steps.append("replace subset= by a missing outcome in the rows that it leaves out")
    first = f"{', '.join(steps)}, and " if steps else ""
    return f'To keep them as neighbours, {first}pass na_action="latent".'


def _outcomes(origin: Origin, data: pd.DataFrame) -> Floats:
    """Return the response in each of the data's rows, or NaN where it is not kept or not seen."""
    response, y = origin.equation.response, np.full(len(data), np.nan)
    known, columns = origin.keep, response.expression.columns
    if origin.options.na_action == "latent":
        known = known & has_all(data, columns)
    if not known.any():
        raise InputError(f"The response {response.label} is missing in every row used.")
    rows = origin.layout.sort(known)
    sample = take(data, columns, rows)
    if response.expression.tree.kind == "column" and is_categorical(own := sample[columns[0]]):
        # A category goes with its rows, if the subset removes them all.
        gone = set(find_column(data, columns[0]).dropna().unique()) - set(own.unique())
        sample = own.cat.remove_categories(list(gone)).to_frame()
    y[rows] = response.learn(sample)
    return y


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
    inputs, aligned = system[0], {}
    for pair, listw in pair_weights.items():
        option = f"pair_weights[{pair}]"
        own = FurtherWeights.match(None, listw, inputs.origin, inputs.data, option)
        aligned[pair] = own.among(inputs.origin.layout, inputs.rows)
        own.warn_of_islands(inputs.origin.layout, inputs.rows, inputs.W, option)
    return aligned
