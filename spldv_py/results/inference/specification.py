"""The table of `specification_tests`: each row's larger model, and the option that would fit it."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spldv_py.arrays import Floats
from spldv_py.estimators.likelihood.score_tests import against, of_normality, settled
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.dynamics import rows_before
from spldv_py.inputs.panel.previous import columns_with_previous
from spldv_py.inputs.resampling import simulated_history
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.terms.dynamics import TimeLag
from spldv_py.model.terms.scale import Scale

_ROWS = ("lag", "error", "lagged regressors", "heteroskedasticity", "normality")
_ROWS_OF_PANEL = ("period shocks", "serial correlation")
# A column is new if the others leave more than this share of its length.
_OWN_SHARE = 1e-6
# The deviation in a level with fewer rows cannot be estimated, so it is not tested.
_FEWEST_ROWS = 10
_ON_NORMALITY = "look for outliers, or a missing term or transformation"


class Alternative(NamedTuple):
    """A model with more parameters, which are zero in the fitted one."""

    name: str
    larger: LatentModel
    remedy: str


def specification_table(inputs: Inputs, model: LatentModel, theta: Floats) -> pd.DataFrame:
    """Test the model at its estimate."""
    # sbinary_iv and sbinary_transition have none of the options that most rows would name.
    has_options = inputs.first_stage is None and not inputs.origin.adoption
    # A count's σ may be zero, which leaves no errors to test.
    has_errors = model.outcome.scale(theta[model.parameters.outcome]) > 0
    kinds = [_lagged_regressors, _period_shocks] if has_options else [_lagged_regressors]
    kinds += [_other_dependence, _heteroskedasticity] if has_options and has_errors else []
    null = settled(model, theta)
    alternatives = (each for kind in kinds for each in kind(inputs, model))
    rows = {name: (*against(larger, null), remedy) for name, larger, remedy in alternatives}
    if has_options and has_errors and (larger := _with_time_lag(inputs, model)):
        rows["serial correlation"] = (*against(larger, null, _added(1)), 'dynamic="latent"')
    if has_errors:
        draw = partial(model.draw, theta)
        if inputs.past is not None:
            draw = partial(simulated_history, model, inputs, theta)
        rows["normality"] = (*of_normality(null, draw), _ON_NORMALITY)
    names = pd.Index([name for name in _ROWS + _ROWS_OF_PANEL if name in rows], name="test")
    table = pd.DataFrame([rows[name] for name in names], names, ["statistic", "df", "remedy"])
    table.insert(2, "p_value", chdtrc(table["df"].astype(float), table["statistic"].astype(float)))
    return table[table["df"] > 0]


def _other_dependence(inputs: Inputs, model: LatentModel) -> Iterator[Alternative]:
    own = model.dependence
    if own.lags and own.error is None:
        name, both = "error", Dependence((*own.names, *_added(1)), own.lags, own.lags[0])
    elif not own.lags:
        lag = own.filters[0] if inputs.listw2 is None else inputs.dependence("SAR").filters[0]
        name, both = "lag", Dependence((*_added(1), *own.names), [lag], own.error)
    else:
        return
    names = model.coefficients.names
    larger = LatentModel(model.y, model.Z, both, model.outcome, model.parts, names)
    yield Alternative(name, larger, 'model="SARAR"')


def _lagged_regressors(inputs: Inputs, model: LatentModel) -> Iterator[Alternative]:
    regressors = inputs.regressors
    X = regressors.evaluate(regressors.frame)
    endogenous = inputs.first_stage.column if inputs.first_stage else -1
    lags = {
        label: regressors.lag_weights @ X[:, columns]
        for label, columns in _terms(inputs).items()
        if endogenous not in columns
    }
    if new := _independent(model.Z, lags):
        remedy = f'add "| {" + ".join(new)}" to the formula'
        yield Alternative("lagged regressors", _with_columns(model, new), remedy)


def _heteroskedasticity(inputs: Inputs, model: LatentModel) -> Iterator[Alternative]:
    # Without σ, a coefficient for every kind of row already gives each kind any probability.
    kinds = len(pd.unique(model.Z @ np.sqrt(np.arange(2, model.Z.shape[1] + 2))))
    if kinds <= model.Z.shape[1] and not model.outcome.has_scale:
        return
    old = next((part for part in model.parts if isinstance(part, Scale)), None)
    names, S = (old.blocks[0].names, old.S) if old else ((), np.empty((model.n, 0)))
    terms = {label: model.Z[:, columns] for label, columns in _terms(inputs).items()}
    varied = {
        label: x
        for label, x in terms.items()
        if (x != np.median(x, axis=0))[inputs.seen].sum(axis=0).min() >= _FEWEST_ROWS
    }
    if new := _independent(np.column_stack([np.ones(model.n), S]), varied):
        S = np.hstack([S, *new.values()])
        scale = Scale((*names, *_added(S.shape[1] - len(names))), S)
        larger = model.with_parts([*(part for part in model.parts if part is not old), scale])
        added = " + ".join(new)
        remedy = f'add "{added}" to scale=' if old else f'scale="{added}"'
        yield Alternative("heteroskedasticity", larger, remedy)


def _period_shocks(inputs: Inputs, model: LatentModel) -> Iterator[Alternative]:
    """Test the periods' dummies, whose statistic rises with the score for the shocks' variance."""
    if (panel := inputs.panel) is None:
        return
    count, period = len(panel.periods), panel.period
    if any(len(np.unique(x.level * count + period)) == x.count == count for x in model.effects):
        return  # the model has them
    dummies = {str(t): (period == t)[:, None] * 1.0 for t in range(count)}
    if new := _independent(model.Z, dummies):
        time = panel.periods.name
        has_groups = len(model.effects) > bool(inputs.effects)
        remedy = f'add "{time}" to groups=' if has_groups else f'groups="{time}"'
        yield Alternative("period shocks", _with_columns(model, new), remedy)


def _with_time_lag(inputs: Inputs, model: LatentModel) -> LatentModel | None:
    """Add last period's y*. Rows without one get a dummy, which stands for its mean."""
    if inputs.panel is None or len(inputs.panel.periods) < 3 or inputs.past or inputs.timeline:
        return None
    if ((previous := rows_before(inputs, restart=True)) < 0).all():
        return None
    first = (previous < 0).astype(float)[:, None]
    model = _with_columns(model, _independent(model.Z, {"first": first}))
    return model.with_parts([*model.parts, TimeLag(_added(2)[1], previous)])


def _terms(inputs: Inputs) -> dict[str, range]:
    """Return the columns of each term before the formula's bar, but for past outcomes."""
    design, past = inputs.regressors.design, columns_with_previous(inputs)
    return {
        ":".join(term): range(block.start, block.stop)
        for term, block in design.blocks.items()
        if block.start < design.width and block.start not in past
    }


def _independent(Z: Floats, candidates: Mapping[str, Floats]) -> dict[str, Floats]:
    """Keep, in order, each block of columns that adds its full rank to Z and those kept."""
    basis, kept = np.linalg.qr(Z)[0], {}
    for label, block in candidates.items():
        own, triangle = np.linalg.qr(block - basis @ (basis.T @ block))
        if (np.abs(triangle.diagonal()) > _OWN_SHARE * np.linalg.norm(block, axis=0)).all():
            basis, kept[label] = np.hstack([basis, own]), block
    return kept


def _with_columns(model: LatentModel, new: Mapping[str, Floats]) -> LatentModel:
    Z = np.hstack([model.Z, *new.values()])
    names = *model.coefficients.names, *_added(Z.shape[1] - model.Z.shape[1])
    parts = [part.with_regressors(Z) for part in model.parts]
    return LatentModel(model.y, Z, model.dependence, model.outcome, parts, names)


def _added(count: int) -> tuple[str, ...]:
    """Name the tested parameters, as no formula could."""
    return tuple(f"`tested {j}" for j in range(count))
