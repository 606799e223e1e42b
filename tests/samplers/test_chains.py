"""The running of chains, on a sampler whose draws can be rebuilt by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spldv_py.errors import SizeError
from spldv_py.runtime.jobs import job_map
from spldv_py.samplers.chains import Schedule, run_chains


class Counter:
    """A draw is the iteration's number and a normal; the units are multiples of that normal."""

    def __init__(self, cost=0.025, units=3, stop=None):
        self.cost, self.widths, self.stop = cost, (2, units), stop

    def start(self, rng):
        return [0]

    def warm_up(self, state, rng, iterations):
        self.sample(state, rng, iterations, 1)

    def sample(self, state, rng, draws, thin):
        steps = state[0] + thin * np.arange(1, draws + 1)
        state[0] = steps[-1]
        if self.stop and state[0] > self.stop:
            raise KeyboardInterrupt
        noise = rng.standard_normal(draws)
        return np.column_stack([steps, noise]), 1e6 + np.outer(noise, np.arange(self.widths[1]))


def schedule(draws=50, burn=10, thin=1, chains=3):
    return Schedule(draws, burn, thin, chains, np.random.SeedSequence(0))


def assert_units_match_the_draws(posterior):
    units = 1e6 + np.outer(posterior.flat[:, 1], np.arange(3))
    np.testing.assert_allclose(posterior.unit_mean, units.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(posterior.unit_sd, units.std(axis=0, ddof=1), atol=1e-8)
    np.testing.assert_array_equal(posterior.unit_draws, units[posterior.subset])


@given(st.integers(4, 900), st.integers(0, 40), st.integers(1, 30), st.integers(1, 4))
def test_the_schedule_is_kept_however_it_is_cut_into_rounds(draws, burn, thin, chains):
    posterior = run_chains(Counter(cost=0.001), schedule(draws, burn, thin, chains), n_jobs=1)
    assert posterior.complete
    assert (posterior.draws[:, :, 0] == burn + thin * np.arange(1, draws + 1)).all()
    assert len(set(posterior.draws[:, 0, 1])) == chains
    assert_units_match_the_draws(posterior)


def test_a_schedule_can_be_run_twice():
    plan = schedule()
    first, second = run_chains(Counter(), plan, 1), run_chains(Counter(), plan, 2)
    np.testing.assert_array_equal(first.draws, second.draws)


def test_the_record_of_units_does_not_grow_with_the_draws():
    posterior = run_chains(Counter(cost=1e-6), schedule(draws=50_000, chains=4))
    assert 900 <= len(posterior.unit_draws) <= 1000


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(n_jobs):
    whole = run_chains(Counter(), schedule())
    part = run_chains(Counter(stop=45), schedule(), n_jobs)
    assert not part.complete
    np.testing.assert_array_equal(part.draws, whole.draws[:, :30])
    assert_units_match_the_draws(part)


def test_ctrl_c_during_the_burn_in_has_nothing_to_keep():
    with pytest.raises(KeyboardInterrupt):
        run_chains(Counter(stop=9), schedule())


def test_ctrl_c_stops_a_study_and_not_just_one_of_its_fits():
    with pytest.raises(KeyboardInterrupt):
        job_map(lambda _: run_chains(Counter(stop=45), schedule()), range(2), n_jobs=1)


def test_more_draws_than_memory_holds_are_refused():
    with pytest.raises(SizeError, match="Lower draws"):
        run_chains(Counter(), schedule(draws=10**12))


@given(st.integers(0, 30), st.integers(1, 100))
def test_no_round_is_long_however_heavily_the_chain_is_thinned(burn, thin):
    class Watched(Counter):
        longest = 0

        def sample(self, state, rng, draws, thin):
            self.longest = max(self.longest, draws * thin)
            return super().sample(state, rng, draws, thin)

    sampler = Watched(cost=0.025)  # eight iterations to a round
    posterior = run_chains(sampler, schedule(4, burn, thin, chains=1))
    assert sampler.longest < 16
    assert (posterior.draws[0, :, 0] == burn + thin * np.arange(1, 5)).all()
