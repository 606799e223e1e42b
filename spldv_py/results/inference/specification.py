"""The table of `specification_tests`: each row's larger model, and the option that would fit it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import chdtrc

from spldv_py.arrays import Floats, Sparse
from spldv_py.estimators.likelihood.score_tests import (
    Score,
    ScoreTest,
    against,
    of_normality,
    settled,
)
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.terms import columns_with_previous, rows_before
from spldv_py.inputs.resampling import simulated_history
from spldv_py.model.dependence import Dependence
from spldv_py.model.latent import LatentModel
from spldv_py.model.parameters import Block
from spldv_py.model.stacked import StackedModel
from spldv_py.model.terms.base import Stage, Term
from spldv_py.model.terms.scale import Scale

_ROWS = ("lag", "error", "lagged regressors", "heteroskedasticity", "normality")
_ROWS_OF_PANEL = ("period shocks", "serial correlation")
# A column is new if the others leave more than this share of its length.
_OWN_SHARE = 1e-6
# The deviation in a level with fewer rows cannot be estimated, so it is not tested.
_FEWEST_ROWS = 10
# A factor that joined all of a large panel's periods would dwarf the fit, so it joins so many each.
_MANY_ROWS, _JOINED_PERIODS = 10_000, 3
_TERM = "`tested term"
_ON_NORMALITY = "look for outliers, or a missing term or transformation"


class Alternative(NamedTuple):
    """A model with more parameters, which are zero in the fitted one."""

    name: str
    larger: LatentModel
    remedy: str
    test: Callable[[Score], ScoreTest] = Score.of_coefficients


class _Triangular(Term):
    """One parameter times a strictly triangular matrix, which leaves F's determinant alone."""

    def __init__(self, stage: Stage, matrix: Sparse) -> None:
        self.blocks, self.stage, self.matrices = (Block("dynamics", (_TERM,)),), stage, [matrix]


def specification_table(inputs: Inputs, model: LatentModel, theta: Floats) -> pd.DataFrame:
    """Test the model at its estimate."""
    # sbinary_iv and sbinary_transition have none of the options that most rows would name.
    has_options = inputs.first_stage is None and not inputs.origin.adoption
    # A count's σ may be zero, which leaves no errors to test.
    has_errors = model.outcome.scale(theta[model.parameters.outcome]) > 0
    found = [*_lagged_regressors(inputs, model)]
    if has_options:
        found += _period_shocks(inputs, model)
    if has_options and has_errors:
        found += _other_dependence(inputs, model, theta)
        found += *_heteroskedasticity(inputs, model), *_serial_correlation(inputs, model)
    null, rows = settled(model, theta), {}
    while found:  # so that each model's analysis is freed before the next is made
        name, larger, remedy, test = found.pop()
        rows[name] = *test(against(larger, null)), remedy
    if has_errors:
        draw = partial(model.draw, theta)
        if inputs.past is not None:
            draw = partial(simulated_history, model, inputs, theta)
        rows["normality"] = (*of_normality(null, draw), _ON_NORMALITY)
    return _table(rows)


def stacked_specification_table(
    designs: Sequence[Inputs], model: StackedModel, theta: Floats
) -> pd.DataFrame:
    """Test a model with an equation for each of these designs. A row tests them all at once."""
    null, own, first = settled(model, theta), model.dependence.single, designs[0]

    def test(dependence: Dependence, added: Sequence[Mapping[str, Floats]]) -> ScoreTest:
        blocks = (np.hstack([first.Z[:, :0], *each.values()]) for each in added)
        columns = linalg.block_diag(*blocks)
        larger = model.extended(dependence, columns, _added(columns.shape[1]))
        return against(larger, null).of_coefficients()

    rows = {"normality": (*of_normality(null, partial(model.draw, theta)), _ON_NORMALITY)}
    if not own.lags:
        rows["lag"] = *test(_with_lag(first, own), [{}] * len(designs)), 'model="SARAR"'
    elif own.error is None:
        both = Dependence((*own.names, _TERM), own.lags, own.lags[0])
        rows["error"] = *test(both, [{}] * len(designs)), 'model="SARAR"'
    if any(lags := [_new_lags(each, each.Z) for each in designs]):
        pairs = zip(designs, lags, strict=True)
        additions = (f"{_lag_addition(x, new)} of {x.response}" for x, new in pairs if new)
        rows["lagged regressors"] = *test(own, lags), f"add {', and '.join(additions)}"
    if (panel := first.panel) is not None:
        dummies = {str(t): (panel.period == t)[:, None] * 1.0 for t in range(len(panel.periods))}
        if any(shocks := [_independent(each.Z, dummies) for each in designs]):
            remedy = f'add "factor({panel.periods.name})" to each formula'
            rows["period shocks"] = *test(own, shocks), remedy
    return _table(rows)


def _table(rows: Mapping[str, tuple[float, int, str]]) -> pd.DataFrame:
    names = pd.Index([name for name in _ROWS + _ROWS_OF_PANEL if name in rows], name="test")
    table = pd.DataFrame([rows[name] for name in names], names, ["statistic", "df", "remedy"])
    table.insert(2, "p_value", chdtrc(table["df"].astype(float), table["statistic"].astype(float)))
    return table[table["df"] > 0]


def _other_dependence(inputs: Inputs, model: LatentModel, theta: Floats) -> Iterator[Alternative]:
    own = model.dependence
    if not own.lags:
        both, names = _with_lag(inputs, own), model.coefficients.names
        larger = LatentModel(model.y, model.Z, both, model.outcome, model.parts, names)
        yield Alternative("lag", larger, 'model="SARAR"')
    elif own.error is None:
        gamma = theta[model.parameters["scale"]]
        log_sd = np.zeros(model.n) if inputs.S is None else inputs.S @ gamma
        term = _Triangular(
            Stage.ERROR, _folded(own.lags[0].W, np.exp(2 * (log_sd - log_sd.mean())))
        )
        yield Alternative("error", model.with_parts([*model.parts, term]), 'model="SARAR"')


def _with_lag(inputs: Inputs, own: Dependence) -> Dependence:
    lag = own.filters[0] if inputs.listw2 is None else inputs.dependence("SAR").filters[0]
    return Dependence((_TERM, *own.names), [lag], own.error)


def _folded(W: Sparse, variances: Floats) -> Sparse:
    """Give each pair's links to the unit that comes later in a sweep across the map.

    The score for ρ is u′V⁻¹Wu, which that leaves as it is. The factor then costs a third as much.
    """
    links = sparse.diags_array(1 / variances) @ W
    links = sparse.csr_array(links + links.T)
    place = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
    rows = np.repeat(np.arange(len(place)), np.diff(links.indptr))
    links.data *= variances[rows] * (place[rows] < place[links.indices])
    links.eliminate_zeros()
    return links.sorted_indices()


def _lagged_regressors(inputs: Inputs, model: LatentModel) -> Iterator[Alternative]:
    if new := _new_lags(inputs, model.Z):
        remedy = f"add {_lag_addition(inputs, new)}"
        yield Alternative("lagged regressors", _with_columns(model, *new.values()), remedy)


def _lag_addition(inputs: Inputs, new: dict[str, Floats]) -> str:
    """Say what to add, and where: after a second bar, it would be instruments."""
    if len(inputs.regressors.lagged) or inputs.first_stage:
        return f'"+ {" + ".join(new)}" to the second part of the formula'
    return f'"| {" + ".join(new)}" to the formula'


def _new_lags(inputs: Inputs, Z: Floats) -> dict[str, Floats]:
    regressors = inputs.regressors
    X = regressors.evaluate(regressors.frame)
    endogenous = inputs.first_stage.column if inputs.first_stage else -1
    lags = {
        label: regressors.lag_weights @ X[:, columns]
        for label, columns in _terms(inputs).items()
        if endogenous not in columns
    }
    return _independent(Z, lags)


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
    """Add the principal components of what Z leaves of the periods' dummies.

    Independent shocks with one variance give their coefficients that variance too.
    """
    if (panel := inputs.panel) is None:
        return
    count, period = len(panel.periods), panel.period
    if any(len(np.unique(x.level * count + period)) == x.count == count for x in model.effects):
        return  # the model has them
    dummies, basis = np.eye(count)[period], np.linalg.qr(model.Z)[0]
    axes, sizes, _ = np.linalg.svd(dummies - basis @ (basis.T @ dummies), full_matrices=False)
    if (kept := sizes > _OWN_SHARE * np.sqrt(model.n)).any():
        time = panel.periods.name
        has_groups = len(model.effects) > bool(inputs.effects)
        remedy = f'add "{time}" to groups=' if has_groups else f'groups="{time}"'
        larger = _with_columns(model, (axes * sizes)[:, kept])
        yield Alternative("period shocks", larger, remedy, Score.of_variance)


def _serial_correlation(inputs: Inputs, model: LatentModel) -> Iterator[Alternative]:
    """Add last period's y*. Rows without one get a dummy, which stands for its mean."""
    if inputs.panel is None or len(inputs.panel.periods) < 3 or inputs.past or inputs.timeline:
        return
    previous = rows_before(inputs, restart=True)
    heads = previous < 0
    if model.n > _MANY_ROWS:
        previous = np.where(inputs.panel.period % _JOINED_PERIODS, previous, -1)
    if (previous < 0).all():
        return
    starts = np.bincount(inputs.panel.unit[heads])
    remedy = 'dynamic="latent"' + ', gaps="restart"' * bool(starts.max() > 1)
    first = _independent(model.Z, {"first": (previous < 0).astype(float)[:, None]})
    model, n = _with_columns(model, *first.values()), model.n
    term = _Triangular(Stage.EQUATION, sparse.eye_array(n + 1, n, format="csr")[previous])
    larger, test = model.with_parts([*model.parts, term]), Score.of_last
    yield Alternative("serial correlation", larger, remedy, test)


def _terms(inputs: Inputs) -> dict[str, range]:
    """Return the columns of each term before the formula's bar, but for past outcomes."""
    design, past = inputs.regressors.design, columns_with_previous(inputs)

    def written(name: str) -> str:
        is_plain = name.replace(".", "_").isidentifier()
        return f"`{name}`" if name in inputs.regressors.variables and not is_plain else name

    return {
        ":".join(map(written, term)): range(block.start, block.stop)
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


def _with_columns(model: LatentModel, *new: Floats) -> LatentModel:
    Z = np.hstack([model.Z, *new])
    names = *model.coefficients.names, *_added(Z.shape[1] - model.Z.shape[1])
    parts = [part.with_regressors(Z) for part in model.parts]
    return LatentModel(model.y, Z, model.dependence, model.outcome, parts, names)


def _added(count: int) -> tuple[str, ...]:
    """Name the tested parameters, as no formula could."""
    return tuple(f"`tested {j}" for j in range(count))
