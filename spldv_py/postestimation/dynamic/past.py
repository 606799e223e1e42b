"""Effects that past outcomes carry on under ``dynamic=True``, from common random numbers.

Each period of the sample is run on from its observed past, with its own regressors and weights. The
last step of a run is never drawn: its expected outcome is used, which takes away most noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import NoReturn

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import EstimationError, InputError
from spldv_py.inputs.bundle import Inputs
from spldv_py.inputs.panel.terms import slopes_in_previous
from spldv_py.model.outcomes import Outcome
from spldv_py.postestimation.changes import Change, ColumnChange, Shift
from spldv_py.postestimation.impacts import Average, Breakdown, Task
from spldv_py.postestimation.single.effects import incidence
from spldv_py.postestimation.single.model import CutRidge, IndexModel, Ridge
from spldv_py.postestimation.single.prediction import Predictor
from spldv_py.postestimation.uncertainty import Estimate, ParameterDraws, admitted
from spldv_py.runtime.lazy import cached_property
from spldv_py.runtime.progress import tick
from spldv_py.runtime.threads import thread_map
from spldv_py.spatial.multiplier import Multiplier

# Rows times runs, beside the estimate and at it. The latter know an average to about 1%.
_VALUES, _MORE_AT_ESTIMATE, _FEWEST_RUNS = 40_000, 6, 8
_VALUES_AT_ONCE = 2**16
# A slope is a central difference of this many deviations of y*. It shrinks as the effect builds up.
_STEP, _BUILDS_FOR = 0.12, 9
# For a contrast's direct effect, one unit in so many changes in each run.
_SPACING = 4
# Runs have forgotten their past once two that differed in it agree to this share of that.
_FORGOTTEN, _MOST_PERIODS = 0.005, 300


class Forward:
    """The model at one θ, as far as past outcomes and errors move y*. Arrays are (runs, n)."""

    def __init__(self, model: IndexModel, theta: Floats, mean: Floats, sd: Floats) -> None:
        inputs, parts, past = model.inputs, model.parameters, model.inputs.past
        assert past is not None
        self.model, self.theta, self.mean, self.sd = model, theta, mean, sd
        self.values, self._spatial = theta[parts.outcome], theta[parts.spatial]
        own, lagged = (
            [inputs.names.index(x) for x in xs] for xs in (past.previous, past.lag_previous)
        )
        delta, self._lagged = theta[parts.coef], theta[parts.coef][lagged]
        by_row = [sum(delta[j] * x for j, x in each.items()) for each in slopes_in_previous(inputs)]
        self._own, self._previous = np.array(by_row), inputs.Z[:, own].T
        self.observed = self.index(np.vstack([self._previous, inputs.Z[:, lagged] @ self._lagged]))
        """What the past outcomes in Z add to the index."""
        self._B = model.dependence.at(self._spatial)

    def spread(self, index: Floats) -> Floats:
        """Apply B along the last axis."""
        return self._B.times(index.reshape(-1, index.shape[-1]).T).T.reshape(index.shape)

    def carried(self, y: Floats, W: Sparse, outcome: Outcome) -> Floats:
        """Return these outcomes as regressors, and last what their lags add to the index."""
        columns = list(outcome.as_regressors(y).values())
        lagged = np.tensordot(self._lagged, columns, axes=1)
        return np.stack([*columns, (W @ lagged.reshape(-1, W.shape[0]).T).T.reshape(y.shape)])

    def index(self, carried: Floats, rows: slice = slice(None)) -> Floats:
        """Return what all that adds to the index of these rows, a period later."""
        return carried[-1] + np.einsum("kn,k...n->...n", self._own[:, rows], carried[:-1])

    def noise(self, rng: np.random.Generator, runs: int) -> Floats:
        """Draw Bu."""
        model, error, S = self.model, self.model.dependence.error, self.model.inputs.S
        noise = rng.standard_normal((runs, len(self.mean))) * model.outcome.scale(self.values)
        if S is not None:
            noise *= np.exp(S @ self.theta[model.parameters["scale"]])
        return self.spread(noise if error is None else self._errors.times(noise.T).T)

    def with_effects(self, first: int, runs: int) -> Floats:
        """Return the mean of y* in each run, which has its own draw of any effects."""
        if (effects := self.model.effects) is None:
            return np.tile(self.mean, (runs, 1))
        drawn = effects.deviations[np.arange(first, first + runs) % len(effects.deviations)]
        return self.mean + self.spread((incidence(self.model.inputs) @ drawn.T).T)

    def expected(self, mean: Floats) -> Floats:
        """Return the (categories, ...) expected outcomes."""
        flat = mean.reshape(-1, mean.shape[-1])
        values = np.tile(self.values, (len(flat), 1))
        found = self.model.outcome.expected(
            flat, self.sd * np.ones_like(flat), values, self.model.on
        )
        return found.reshape(-1, *mean.shape)

    @cached_property
    def _errors(self) -> Multiplier:
        assert self.model.dependence.error is not None
        return self.model.dependence.error.at(self._spatial[-1])

    def periods(
        self, means: Floats, seed: int, y: Floats | None = None, slopes: Floats | None = None
    ) -> Iterator[Floats]:
        """Yield the mean of y* given the past, period after period, for (arms, runs, n) means.

        The past is the observed one at first, unless it is given as ``y``. The (arms, k, runs, n)
        ``slopes`` add to those of the index in last period's outcome.
        """
        rng, outcome, mean = np.random.default_rng(seed), self.model.outcome, means
        W = self.model.inputs.W
        for step in count(1):
            if y is not None:
                carried = self.carried(y, W, outcome)
                index = self.index(carried) - self.observed
                if slopes is not None and slopes.size:
                    news = carried[:-1] - self._previous[:, None, None]
                    index += np.einsum("akrn,karn->arn", slopes, news)
                mean = means + self.spread(index)
            yield mean
            latent, shared = mean + self.noise(rng, means.shape[1]), [seed, step]
            y = np.stack(
                [outcome.observe(x, self.values, np.random.default_rng(shared)) for x in latent]
            )
            tick(0)


@dataclass(frozen=True, eq=False)
class CarriedEffects(Breakdown):
    """The outcomes are those of each of the ``horizons`` in turn.

    The simulation is repeated a standard error to either side of the estimate, along each column
    of ``root``. Between those points its results are linear in θ.
    """

    model: IndexModel
    horizons: tuple[float, ...]
    root: Floats

    @property
    def _sample(self) -> tuple[Inputs, int]:
        return self.model.inputs, len(self.horizons) * len(self.model.outcome.categories or [None])

    def _over(self, draws: ParameterDraws, task: Task) -> Iterator[Floats]:
        moves, root = self._ridge.straightened(draws.draws)[0] - self.centre.draws, self._steps
        sizes = np.linalg.norm(root, axis=1).clip(1e-300)
        weights = np.linalg.lstsq(root / sizes[:, None], (moves / sizes).T)[0].T
        used = weights if moves.any() else weights[:, :0]
        yield task.work(_Responses(self, draws, used, task.average))

    def _moves_by_order(self, last: int) -> NoReturn:
        raise NotImplementedError

    @cached_property
    def _ridge(self) -> Ridge | CutRidge:
        estimate = Estimate(self.centre.draws[0], self.root @ self.root.T, self.root)
        return self.model.ridge_of_draws(estimate)

    @cached_property
    def _steps(self) -> Floats:
        steps, (theta,) = self.root[:, self.root.any(axis=0)].copy(), self.centre.draws
        bent, parts = self._ridge.bent, self.model.parameters
        for step in steps.T:
            while not admitted(bent(theta + np.stack([step, -step])), parts).all():
                step /= 2
        return steps

    @cached_property
    def _points(self) -> list[Forward]:
        """The estimate, then a step up along each direction, and then a step down."""
        thetas = self.centre.draws + np.vstack([0 * self.root[:, 0], self._steps.T, -self._steps.T])
        return forwards(self.model, self._ridge.bent(thetas))

    @cached_property
    def _settled(self) -> int:
        """The number of periods after which a run has forgotten how it started."""
        at, y = self._points[0], self.model.inputs.y
        pasts = np.full((2, 1, len(y)), np.reshape([np.nanmin(y), np.nanmax(y)], (2, 1, 1)))
        means = np.stack([at.with_effects(0, _FEWEST_RUNS)] * 2)
        gaps = []
        for mean in islice(at.periods(means, 0, pasts), _MOST_PERIODS):
            gaps.append(np.abs(at.expected(mean).mean(axis=(2, 3)) @ [1, -1]).max())
            if gaps[-1] <= _FORGOTTEN * gaps[0]:
                return len(gaps)
        raise EstimationError(
            f"After {_MOST_PERIODS} periods the outcomes still depend on how they started, so "
            "there may be no steady state. Give horizon a number of periods."
        )

    @cached_property
    def _known(self) -> dict[tuple, list[Floats]]:
        return {}

    def simulated(self, change: Change, slopes: bool) -> Floats:
        """Return (points, 2, 2, outcomes, n): total and direct effects, and where they start."""
        parts = *change.step, *(change.to_base or ())
        key = tuple(
            (x.lagged, _stacked(x).tobytes(), change.to_base is None or x.column) for x in parts
        )
        found = self._known.setdefault((len(change.step), *key), [])
        wanted = self._points[len(found) : None if slopes else 1]
        found += thread_map(lambda at: self._run(at, change), wanted)
        at_estimate, beside = found[0], np.array(found[1:] if slopes else [])
        up, down = np.split(beside.reshape(-1, *at_estimate.shape), 2)
        return np.concatenate([at_estimate[None], (up - down) / 2])

    def _run(self, at: Forward, change: Change) -> Floats:
        n = len(at.mean)
        values = _VALUES * (_MORE_AT_ESTIMATE if at is self._points[0] else 1)
        # The steady state is also averaged over as many periods again as it takes to reach.
        values //= 4 if self.horizons == (math.inf,) else 1
        some = _SPACING * math.ceil(min(_VALUES_AT_ONCE, values) / n / _SPACING)
        batches = math.ceil(max(values / n, _FEWEST_RUNS) / some)
        spans = [
            range(self._settled, 2 * self._settled) if math.isinf(h) else range(int(h), int(h) + 1)
            for h in self.horizons
        ]
        last = max(span.stop for span in spans)
        total = np.zeros((2, 2, len(spans), self.outcomes // len(spans), n))
        for batch in range(batches):
            moves, weights = _arms(at, change, some, batch, min(last - 1, _BUILDS_FOR))
            means = at.with_effects(batch * some, some) + moves[:, 0]
            periods = at.periods(means, batch, slopes=moves[:, 1:])
            for step, mean in enumerate(islice(periods, last)):
                if used := [k for k, span in enumerate(spans) if step in span]:
                    found = np.einsum("ekarn,carn->ekcn", weights, at.expected(mean))
                    for k in used:
                        total[:, :, k] += found / len(spans[k])
        return total.reshape(2, 2, -1, n) / batches


def forwards(model: IndexModel, thetas: Floats) -> list[Forward]:
    """Return the model at each θ."""
    latents = list(Predictor(model).latents(ParameterDraws(thetas)))
    means, sds = (np.vstack([getattr(x, name) for x in latents]) for name in ("mean", "sd"))
    return [Forward(model, *each) for each in zip(thetas, means, sds, strict=True)]


def _arms(at: Forward, change: Change, runs: int, seed: int, periods: int) -> tuple[Floats, Floats]:
    """Return four moves of y*, and the weights that turn their outcomes into results.

    In the first two all units go to either end of the change. In the others each unit's end is
    random, so what the rest do to it averages out, and its direct effect is left. Along a
    move's second axis, those of the slopes in last period's outcome follow, if any change.
    """
    n, rng = len(at.mean), np.random.default_rng([seed, 0, 1])
    signs, chosen = rng.choice([-1.0, 1], (runs, n)), np.ones((runs, n))
    delta = at.theta[at.model.parameters.coef]
    parts = max((len(_stacked(x)) for x in (*change.step, *(change.to_base or ()))), default=1)

    def moved(shift: Shift, shares: Floats | None = None) -> Floats:
        total = np.zeros((parts, runs, n))
        for term in shift:
            size = 1 if change.to_base is None else delta[term.column]
            total[0] += size * (term.spread if shares is None else _partly(at, term, shares))
            if term.by_previous is not None:
                total[1:] += size * term.by_previous[:, None] * (1 if shares is None else shares)
        total[0] = at.spread(total[0])
        return total

    step = moved(change.step)
    if change.to_base is None:
        largest = np.abs(step).max(axis=(0, 2)).mean()
        size = _STEP / math.sqrt(periods) * at.sd.mean().clip(_STEP) / largest
        own = moved(change.step, signs)
        moves, width = size * np.stack([step, -step, own, -own]), 2 * size
        low = np.full((runs, n), 0.5)
    else:
        chosen = (np.arange(runs)[:, None] + rng.integers(_SPACING, size=n)) % _SPACING == 0
        base, some_base = moved(change.to_base), moved(change.to_base, chosen)
        ends = [some_base + moved(change.step, chosen * (signs == side)) for side in (1, -1)]
        moves, width, low = np.stack([base + step, base, *ends]), 1.0, 1.0 * (signs < 0)
    share, weights = chosen / chosen.sum(axis=0), np.zeros((2, 2, 4, runs, n))
    weights[0, 0, :2] = np.reshape([1, -1], (2, 1, 1)) / width / runs
    weights[0, 1, 2:] = share * signs / width, -share * signs / width
    weights[1, 0, :2] = (
        np.reshape([0.5, 0.5] if change.to_base is None else [0, 1], (2, 1, 1)) / runs
    )
    weights[1, 1, 2:] = share * low, share * (1 - low)
    return moves, weights


def _stacked(term: ColumnChange) -> Floats:
    return np.vstack([term.own, *(() if term.by_previous is None else term.by_previous)])


def _partly(at: Forward, term: ColumnChange, shares: Floats) -> Floats:
    """Return the change in a column of Z, when each unit makes this share of its own."""
    weights, own = at.model.weights_of(term), term.own * shares
    return own if weights is None else (weights @ own.T).T


@dataclass(frozen=True, eq=False)
class _Responses:
    """The effects at some draws, whose moves from the estimate have these ``weights``."""

    effects: CarriedEffects
    draws: ParameterDraws
    weights: Floats
    average: Average

    def to(self, change: Change) -> Floats:
        if change.to_base is not None or not change.step:
            return self._at_draws(change)[0]
        # A slope is linear in its columns, and all that change alike share one simulation.
        delta = self.draws.draws[:, self.effects.model.parameters.coef]
        each = (delta[:, [x.column]] * self._at_draws(Change("", "", (x,)))[0] for x in change.step)
        return np.sum(list(each), axis=0)

    def start(self, change: Change) -> Floats:
        first = change if change.to_base is not None else Change("", "", change.step[:1])
        return self._at_draws(first)[1]

    def outgoing(self, change: Change) -> NoReturn:
        raise InputError(
            "With dynamic=True, by_source() would simulate each unit's change apart. Leave horizon "
            "out, or use from_unit()."
        )

    def _at_draws(self, change: Change) -> Floats:
        found = self.average(self.effects.simulated(change, bool(self.weights.size)))
        weights = np.column_stack([np.ones(len(self.weights)), self.weights])
        return np.einsum("dp,pekog->ekodg", weights, found)
