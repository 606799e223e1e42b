"""Run several seeded chains side by side, and keep what they draw in bounded memory.

Chains advance in rounds of a fraction of a second. A round is a pure function of a chain's state,
and its length depends on the problem alone. So any joblib backend gives the same draws, a lost
worker's round can be repeated, and Ctrl-C loses only the round under way.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import numpy as np

from spldv_py.arrays import Floats, Ints
from spldv_py.errors import EstimationError
from spldv_py.runtime.jobs import in_job, job_map
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.threads import using_threads

FEWEST_DRAWS = 4
_ROUND_SECONDS = 0.2
_ROUND_UNIT_VALUES = 2_000_000
_STORED_UNIT_VALUES = 5_000_000
_STORED_UNIT_DRAWS = (40, 1000)


class Sampler(Protocol):
    """A model's Markov kernel. It is shared by the chains, picklable, and never changes.

    All that changes belongs to the state: any picklable object, updated in place.
    """

    @property
    def cost(self) -> float:
        """A rough count of seconds per iteration, from the problem's size and never a clock."""

    @property
    def widths(self) -> tuple[int, int]:
        """The numbers of parameters, and of per-unit quantities (perhaps none), in a draw."""

    def start(self, rng: np.random.Generator) -> Any:
        """Return a state drawn at random, more dispersed than the posterior."""

    def warm_up(self, state: Any, rng: np.random.Generator, iterations: int) -> None:
        """Advance through part of the burn-in. Only this method may tune the moves."""

    def sample(
        self, state: Any, rng: np.random.Generator, draws: int, thin: int
    ) -> tuple[Floats, Floats]:
        """Advance ``draws * thin`` iterations; return two arrays with a row for each kept one."""


@dataclass(frozen=True)
class Schedule:
    """How many chains run, for how long, and on which random streams."""

    draws: int
    burn: int
    thin: int
    chains: int
    seed: np.random.SeedSequence

    @property
    def iterations(self) -> int:
        """The total over all chains: the length of the progress bar."""
        return self.chains * (self.burn + self.draws * self.thin)

    @property
    def counts(self) -> dict[str, int]:
        """The options by name, for a fit's record."""
        return {"draws": self.draws, "burn": self.burn, "thin": self.thin, "chains": self.chains}

    def require_room(self, parameters: int, unit_values: int = 0) -> None:
        """Refuse a run whose draws, with the copies that diagnostics make, would not fit."""
        require_memory(
            8 * self.chains * (self.draws * (3 * parameters + 12) + unit_values),
            f"Keeping {self.draws:,} draws from each of {self.chains:,} chains",
            "Lower draws, and raise thin to run as long.",
        )


@dataclass(frozen=True)
class Posterior:
    """Every kept draw of the parameters, and a bounded record of the per-unit quantities."""

    draws: Floats  # (chains, draws, parameters)
    unit_mean: Floats  # (units,), over every kept draw
    unit_sd: Floats
    subset: Ints  # (s,) evenly spaced rows of ``flat``
    unit_draws: Floats  # (s, units), drawn together with those rows
    schedule: Schedule

    @property
    def flat(self) -> Floats:
        """The draws, one chain after another."""
        return self.draws.reshape(-1, self.draws.shape[2])

    @property
    def stored(self) -> Ints:
        """The draws of each chain that were kept with their per-unit quantities."""
        return self.subset[: len(self.subset) // len(self.draws)]

    def thinned(self, most: int) -> tuple[Ints, Ints]:
        """Choose about so many of `stored` in all; return them, and their places in `subset`."""
        chains, each = len(self.draws), len(self.stored)
        count = min(math.ceil(most / chains), each)
        places = np.arange(count) * each // count
        return self.stored[places], (each * np.arange(chains)[:, None] + places).ravel()

    @property
    def complete(self) -> bool:
        """False if Ctrl-C stopped the chains."""
        return self.draws.shape[1] == self.schedule.draws


class _ChainState(NamedTuple):
    state: Any
    rng: np.random.Generator


class _RoundPlan(NamedTuple):
    """A round's iterations of burn-in, and the draws that follow, ``thin`` iterations apart."""

    burn: int
    draws: int
    thin: int
    keep: bool = True

    @property
    def iterations(self) -> int:
        return self.burn + self.draws * self.thin


class _Round(NamedTuple):
    """Where a round left a chain, and what it drew."""

    chain: _ChainState
    parameters: Floats
    units: Floats


def run_chains(sampler: Sampler, schedule: Schedule, n_jobs: int | None = None) -> Posterior:
    """Run the chains on ``n_jobs`` workers, with a `tick` for each iteration.

    Ctrl-C returns the draws so far. It is raised again if there are too few to summarise, or if
    this fit is one job of many, so that the whole study stops.
    """
    store = _DrawStore(schedule, *sampler.widths)
    # SFC64 is NumPy's fastest source of bits. Spawning changes a seed, hence the copy.
    seeds = copy.deepcopy(schedule.seed).spawn(schedule.chains)
    chains = [_ChainState(None, np.random.Generator(np.random.SFC64(seed))) for seed in seeds]
    try:
        with using_threads(n_jobs):
            for plan in _rounds(sampler, schedule):
                advance = partial(_advance, sampler, plan)
                rounds = job_map(advance, chains, n_jobs, prefer="threads", ticks=plan.iterations)
                chains = [done.chain for done in rounds]
                store.add(rounds)
    except KeyboardInterrupt:
        if store.moments.kept < FEWEST_DRAWS or in_job():
            raise
    return store.posterior()


def _rounds(sampler: Sampler, schedule: Schedule) -> Iterator[_RoundPlan]:
    """Cut the schedule into rounds, none much longer than ``span`` iterations."""
    span = math.ceil(_ROUND_SECONDS / sampler.cost)
    most = max(_ROUND_UNIT_VALUES // max(sampler.widths[1], 1), 1)
    burn, draws, thin = schedule.burn, schedule.draws, schedule.thin
    while draws:
        warm = min(burn, span)
        kept = min(math.ceil((span - warm) / thin), draws, most)
        if kept and thin > span:
            # The way to one draw is itself too long for a round.
            skips, last = divmod(thin - 1, span)
            yield _RoundPlan(warm, 1, span, keep=False)
            yield from repeat(_RoundPlan(0, 1, span, keep=False), skips - 1)
            yield _RoundPlan(0, 1, last + 1)
        else:
            yield _RoundPlan(warm, kept, thin)
        burn, draws = burn - warm, draws - kept


def _advance(sampler: Sampler, plan: _RoundPlan, chain: _ChainState) -> _Round:
    state, rng = copy.deepcopy(chain)
    if state is None:
        state = sampler.start(rng)
    if plan.burn:
        sampler.warm_up(state, rng, plan.burn)
    if plan.draws:
        drawn = sampler.sample(state, rng, plan.draws, plan.thin)
        if plan.keep:
            return _Round(_ChainState(state, rng), *drawn)
    return _Round(_ChainState(state, rng), np.empty((0, 0)), np.empty((0, 0)))


class _RunningMoments(NamedTuple):
    """The draws per chain so far, and the units' mean and sum of squares about it."""

    kept: int
    mean: Floats
    squares: Floats


class _DrawStore:
    """A round counts only once ``moments`` is replaced, so Ctrl-C may come at any point."""

    def __init__(self, schedule: Schedule, parameters: int, units: int) -> None:
        fewest, most = _STORED_UNIT_DRAWS
        stored = min(max(_STORED_UNIT_VALUES // max(units, 1), fewest), most)
        self.schedule = schedule
        self.stride = math.ceil(schedule.draws / math.ceil(stored / schedule.chains))
        slots = math.ceil(schedule.draws / self.stride)
        schedule.require_room(parameters, slots * units)
        self.draws = np.empty((schedule.chains, schedule.draws, parameters))
        self.unit_draws = np.empty((schedule.chains, slots, units))
        self.moments = _RunningMoments(0, np.zeros(units), np.zeros(units))

    def add(self, rounds: list[_Round]) -> None:
        first, mean, squares = self.moments
        size = len(rounds[0].parameters)
        if size == 0:
            return
        stored = np.arange(-first % self.stride, size, self.stride)
        for chain, (_, parameters, units) in enumerate(rounds):
            if not np.isfinite(parameters).all():
                raise EstimationError(
                    "A chain overflowed. That happens when a prior or a fixed value is far off the "
                    "data's scale, or a flat prior meets separation. Check them, or use the "
                    "default prior."
                )
            self.draws[chain, first : first + size] = parameters
            self.unit_draws[chain, (first + stored) // self.stride] = units[stored]
            before = first * len(rounds) + chain * size
            gap, share = units.mean(axis=0) - mean, size / (before + size)
            mean = mean + share * gap
            squares = squares + size * units.var(axis=0) + before * share * gap**2
        self.moments = _RunningMoments(first + size, mean, squares)

    def posterior(self) -> Posterior:
        count, mean, squares = self.moments
        chains = self.schedule.chains
        stored = np.arange(0, count, self.stride)
        subset = (count * np.arange(chains)[:, None] + stored).ravel()
        return Posterior(
            draws=np.ascontiguousarray(self.draws[:, :count]),
            unit_mean=mean,
            unit_sd=np.sqrt(squares / (chains * count - 1)),
            subset=subset,
            unit_draws=self.unit_draws[:, : stored.size].reshape(subset.size, mean.size),
            schedule=self.schedule,
        )
