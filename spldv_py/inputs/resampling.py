"""Samples drawn from a fitted model, for the bootstrap: their histories, and their checks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spldv_py.arrays import Bools, Floats, Ints, Sparse
from spldv_py.errors import EstimationError, InputError
from spldv_py.inputs.assembly import assemble
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.identification import check_separation
from spldv_py.inputs.layout import block_diagonal
from spldv_py.inputs.panel.risk_set import RiskSet, dates_before, trace
from spldv_py.inputs.panel.terms import Past, slopes_in_previous
from spldv_py.inputs.tables import take
from spldv_py.inputs.weights.scaling import row_standardise, submatrix
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.spatial.filter import SpatialFilter

# A unit without regressors in some period sits that period out. If many did after their
# observed adoption, the simulated samples would be smaller than the real one.
_KNOWN_AFTER_ADOPTION = 0.9


def simulated_history(
    model: LatentModel, inputs: Inputs, theta: Floats, rng: np.random.Generator
) -> LatentModel:
    """Draw a dynamic panel period by period, from each unit's first outcome as it was seen."""
    assert inputs.panel is not None
    origin = inputs.origin
    past, response = Past.of(origin.layout, origin.keep), origin.equation.response
    y, given = np.full(len(inputs.data), np.nan), np.setdiff1d(past.rows, inputs.rows)
    first = response.read(take(inputs.data, response.expression.columns, given))
    y[given] = response.outcome(inputs.data, given).recorded(first)
    outcome, slopes = response.outcome(inputs.data, past.rows), slopes_in_previous(inputs)

    def regressors(drawn: Floats) -> Floats:
        y[inputs.rows], Z = drawn, inputs.Z.copy()
        columns, terms = past.columns(inputs.rows, y, outcome, initial=False)
        for name, own in zip(terms.previous, slopes, strict=True):
            for j, slope in own.items():
                Z[:, j] += slope * (columns[name] - inputs.Z[:, inputs.names.index(name)])
        Z[:, [inputs.names.index(name) for name in columns]] = np.transpose(list(columns.values()))
        return Z

    drawn = model.history(theta, model.shocks(theta, rng), rng, inputs.panel.period, regressors)[1]
    return model.with_regressors(regressors(drawn)).with_outcomes(drawn)


def check_simulated_model(model: LatentModel, inputs: Inputs, free: Bools) -> None:
    """Raise if no estimate exists for these simulated outcomes."""
    seen = np.flatnonzero(~np.isnan(model.y))
    y, Z, outcome = check_simulated(model.y[seen]), model.Z[seen], model.outcome.among(seen)
    outcome.check(y, Z, inputs.response, range(len(y)))
    if (free := free[model.parameters.coef]).any():
        check_separation(y, Z[:, free], np.array(inputs.names)[free].tolist(), "raise", outcome)


def check_simulated(y: Floats) -> Floats:
    """Return simulated outcomes, unless they are all the same."""
    if np.nanmin(y) == np.nanmax(y):
        raise EstimationError("The simulated outcomes were all the same.")
    return y


class SimulatedPeriod(NamedTuple):
    """One period of a simulated history."""

    number: int
    at_risk: Ints
    W: Sparse  # among the units at risk
    lag_adopted: Floats
    latent: Floats

    @property
    def y(self) -> Floats:
        """Which of the units at risk adopt."""
        return (self.latent > 0).astype(float)


def draw_adoptions(
    weights: Sequence[Sparse],
    index: Floats,
    before: Floats,
    lam: float,
    copying: float,
    rescale: bool,
    rng: np.random.Generator,
) -> Iterator[SimulatedPeriod]:
    """Draw adoptions period by period, each from the risk set that the earlier draws leave.

    ``index`` is (periods, units), without the effect of earlier adopters, and NaN where a unit
    is absent. ``before`` is 1 for the units that start as adopters.
    """
    adopted = before.astype(float)
    for number, (W, own) in enumerate(zip(weights, index, strict=True)):
        if not (at_risk := np.flatnonzero((adopted == 0) & ~np.isnan(own))).size:
            continue
        among = submatrix(W, at_risk, at_risk)
        spatial = SpatialFilter(row_standardise(among) if rescale else among)
        if not spatial.admits(lam):
            raise EstimationError(f"lambda = {lam:g} is inadmissible for a simulated risk set.")
        lagged = (W @ adopted)[at_risk]
        mean, noise = own[at_risk] + copying * lagged, rng.standard_normal(len(at_risk))
        latent = Dependence.of("SAR", spatial).spread(np.array([lam]), mean, noise)
        adopted[at_risk] = latent > 0
        yield SimulatedPeriod(number, at_risk, spatial.W, lagged, latent)


@dataclass(frozen=True, eq=False)
class Exposure:
    """A transition model's panel as it would be had no unit adopted during the sample."""

    Z: Floats  # (periods, units, k): NaN where a unit is absent, and lag_adopted at zero
    weights: Sequence[Sparse]
    before: Floats
    copycat: int  # the column of lag_adopted
    rescale: bool

    def draw(
        self, coef: Floats, lam: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Sparse]:
        """Return y, Z and W for the rows at risk in one simulated history."""
        index, copying = self.Z @ coef, coef[self.copycat]
        periods = list(
            draw_adoptions(self.weights, index, self.before, lam, copying, self.rescale, rng)
        )
        Z = np.vstack([self.Z[period.number, period.at_risk] for period in periods])
        Z[:, self.copycat] = np.concatenate([period.lag_adopted for period in periods])
        y = np.concatenate([period.y for period in periods])
        return y, Z, block_diagonal([period.W for period in periods])


def exposure_of(inputs: Inputs) -> Exposure | None:
    """Return it for a risk set whose data has the regressors after adoption; else ``None``."""
    origin = inputs.origin
    if origin.adoption is None or inputs.panel is None:
        return None
    layout, rules = origin.layout, origin.adoption
    origin = replace(origin, options=replace(origin.options, na_action="omit"))
    history = trace(layout, np.zeros(len(inputs.data)), dates_before(rules, layout))
    try:
        risk = RiskSet(origin, inputs.data, history, ())
        full = assemble(origin, inputs.data, risk.observations(), inputs.regressors.design)
    except InputError:
        return None  # the formula has no value in some row after adoption
    cells, dates = risk.cells[:, risk.units], rules.dates[risk.units]
    modelled = np.bincount(layout.period[inputs.rows], minlength=len(cells)) > 0
    # Adoptions in the periods that only supply lags, or that a subset skips at first, are given.
    before = dates < modelled.argmax()
    later = (np.arange(len(cells))[:, None] > dates) & ~before & modelled[:, None]
    if (cells & later).sum() < _KNOWN_AFTER_ADOPTION * later.sum():
        return None
    copycat = inputs.names.index("lag_adopted")
    Z = np.full((*cells.shape, len(inputs.names)), np.nan)
    Z[cells] = full.Z
    Z[cells, copycat] = 0.0
    weights = [each.matrix for each in risk.weights]
    return Exposure(Z, weights, before.astype(float), copycat, rules.restandardize)
