"""The options of a dynamic panel, and the timeline that ``dynamic="latent"`` follows."""

from dataclasses import replace

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.options import check_choice, check_flag
from spldv_py.inputs.panel.terms import Past, new_columns
from spldv_py.inputs.weights.ids import locate
from spldv_py.model.timeline import Timeline, with_constant

# The start-up takes one period's outcomes, and persistence needs two more to be told from it.
_FEWEST_PERIODS = 3


def check_dynamics(dynamic: object, diffusion: object, gaps: object, time: object) -> bool | str:
    """Return False, True or "latent", if the other options go with it."""
    if isinstance(dynamic, str):
        kind: bool | str = check_choice("dynamic", dynamic, (False, True, "latent"))
    else:
        kind = check_flag("dynamic", dynamic)
    if check_flag("diffusion", diffusion) and kind != "latent":
        instead = " dynamic=True has its own, as lag_previous." if kind else ""
        raise InputError(
            "diffusion=True adds the spatial lag of last period's latent outcome, so it needs "
            f'dynamic="latent".{instead} Pass that, or leave diffusion out.'
        )
    if check_choice("gaps", gaps, ("raise", "restart")) == "restart" and not kind:
        raise InputError(
            'gaps="restart" is for a dynamic model; no other minds gaps. Leave it out.'
        )
    if kind and time is None:
        shown = '"latent"' if kind == "latent" else True
        raise InputError(f"dynamic={shown} needs a panel. Give unit= and time=.")
    return kind


def with_timeline(inputs: Inputs, diffusion: bool) -> Inputs:
    """Link the rows of a sample, and choose the start-up's regressors."""
    line = _linked(inputs, diffusion, np.empty(0, int))
    longest = int(np.bincount(line.run, inputs.seen).max())
    if longest < _FEWEST_PERIODS:
        raise InputError(
            f'dynamic="latent" needs {_FEWEST_PERIODS} or more periods in a row, and no unit has '
            f"an outcome in more than {longest}. With fewer, persistence cannot be told from the "
            "way that the process started. Give a longer panel, or use dynamic=True."
        )
    return replace(inputs, timeline=_linked(inputs, diffusion, _start_columns(inputs, line)))


def with_fitted_timeline(new: Inputs, fitted: Inputs) -> Inputs:
    """Link new rows. A run that starts where one of the sample did keeps that one's start-up."""
    if (old := fitted.timeline) is None:
        return new
    line = _linked(new, old.diffusion, old.start_columns)
    assert new.panel is not None and fitted.panel is not None
    unit = locate(new.panel.units, fitted.panel.units)[new.panel.unit[line.heads]]
    period = locate(new.panel.periods, fitted.panel.periods)[new.panel.period[line.heads]]
    place = np.full((len(fitted.panel.periods) + 1, len(fitted.panel.units) + 1), -1)
    place[fitted.panel.period[old.heads], fitted.panel.unit[old.heads]] = np.arange(len(old.heads))
    known = place[period, unit]
    start_Z = np.where(known[:, None] < 0, line.start_Z, old.start_Z[known])
    return replace(new, timeline=replace(line, start_Z=start_Z))


def rows_before(inputs: Inputs, restart: bool = False) -> Ints:
    """Return the place of each row's predecessor among the rows, or −1.

    A gap is treated as the fit's options say, unless units ``restart`` after it.
    """
    layout = replace(inputs.origin.layout, after_gaps=()) if restart else inputs.origin.layout
    used, place = np.zeros(len(inputs.data), bool), np.full(len(inputs.data) + 1, -1)
    used[inputs.rows], place[inputs.rows] = True, np.arange(len(inputs.rows))
    return place[Past.linked(layout, used).previous[inputs.rows]]


def _linked(inputs: Inputs, diffusion: bool, columns: Ints) -> Timeline:
    assert inputs.panel is not None
    previous = rows_before(inputs)
    start_Z = with_constant(inputs.Z[previous < 0])[:, columns]
    return Timeline(inputs.panel.period, previous, inputs.W, diffusion, columns, start_Z)


def _start_columns(inputs: Inputs, line: Timeline) -> Ints:
    """Keep the columns that say something new among the heads, and differ within a period.

    A dummy for the first period would undo any intercept, so with one there is none.
    """
    Z, first, opening = inputs.Z, inputs.Z[line.heads], (line.period == 0)[:, None] * 1.0
    varying = np.flatnonzero((np.diff(Z, axis=0)[np.diff(line.period) == 0] != 0).any(axis=0))
    # Free cuts take the place of the equation's intercept, and the start-up has none of those.
    has_constant = inputs.intercept is not None or not inputs.origin.intercept
    constant: Floats = np.ones((len(first), int(has_constant)))
    kept = varying[new_columns(constant, first[:, varying], first[:, varying])]
    spanned = Z if inputs.origin.intercept else with_constant(Z)
    return np.append(-1, kept) if has_constant and new_columns(spanned, opening, opening) else kept
