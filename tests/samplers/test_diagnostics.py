import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import signal, stats

from spldv_py.samplers import diagnostics

# length, autocorrelation, seed; then from coda 0.19.4: geweke.diag's z, raftery.diag's N and Nmin
CODA = [
    (5000, 0, 1000000, 1.6596054748, 3741, 3746),
    (4001, 0.5, 2000000, 2.3589800607, 4685, 3746),
    (6000, 0.9, 3000000, 1.0629349260, 21084, 3746),
    (10000, 0.98, 4000000, 2.6354618088, 83153, 3746),
    (5000, -0.7, 5000000, 0.3084413196, 9346, 3746),
]
EVERY = [
    diagnostics.r_hat,
    diagnostics.ess_bulk,
    diagnostics.ess_tail,
    diagnostics.mcse,
    diagnostics.geweke_p,
    diagnostics.raftery_lewis_i,
]


def park_miller_series(length, phi, seed):
    """An autoregression whose noise R can reproduce exactly."""
    uniforms = [seed * pow(16807, i + 1, 2**31 - 1) % (2**31 - 1) for i in range(length)]
    return signal.lfilter([1], [1, -phi], stats.norm.ppf(np.divide(uniforms, 2**31 - 1)))


def autoregressions(phi, chains=4, length=2000, parameters=1):
    noise = np.random.default_rng(0).standard_normal((chains, length, parameters))
    return signal.lfilter([1], [1, -phi], noise, axis=1)


@pytest.mark.parametrize(("length", "phi", "seed", "z", "needed", "least"), CODA)
def test_one_chain_gives_codas_values(length, phi, seed, z, needed, least):
    chain = park_miller_series(length, phi, seed)
    draws = chain[None, :, None]
    assert diagnostics.geweke_z(chain) == pytest.approx(z, abs=1e-8)
    assert diagnostics.geweke_p(draws) == pytest.approx([2 * stats.norm.sf(z)], rel=1e-7)
    assert diagnostics.raftery_lewis_i(draws) == pytest.approx([needed / least], rel=1e-12)


def test_a_short_chain_gives_codas_z():
    assert diagnostics.geweke_z(park_miller_series(137, 0.6, 7000000)) == pytest.approx(-1.133246)


def test_geweke_p_is_uniform_over_settled_chains():
    p = diagnostics.geweke_p(autoregressions(0.3, chains=3, parameters=100))
    assert stats.kstest(p, "uniform").pvalue > 0.001


def test_drifts_in_opposite_directions_do_not_cancel():
    drift = np.multiply.outer([1, -1, 1, -1], np.linspace(1, 0, 2000) ** 4)
    assert diagnostics.geweke_p(autoregressions(0) + drift[:, :, None]) < 1e-6


def test_effective_draws_and_error_follow_the_theory_of_an_autoregression():
    draws = autoregressions(0.6, length=10000)
    assert diagnostics.ess_bulk(draws) == pytest.approx([40000 * 0.4 / 1.6], rel=0.1)
    assert diagnostics.mcse(draws) == pytest.approx([1 / 0.4 / 200], rel=0.1)


@pytest.mark.parametrize("chains", [1, 4])
def test_r_hat_sees_a_jump_even_in_a_lone_chain(chains):
    draws = autoregressions(0.3, chains)
    assert diagnostics.r_hat(draws) < 1.01
    draws[0, 1000:] += 2
    assert diagnostics.r_hat(draws) > 1.1


@pytest.mark.parametrize("statistic", EVERY)
def test_units_do_not_matter(statistic):
    draws, power = autoregressions(0.5), statistic is diagnostics.mcse
    assert statistic(draws * 2.0**-70) * 2.0 ** (70 * power) == pytest.approx(statistic(draws))


@pytest.mark.parametrize("statistic", EVERY)
@pytest.mark.parametrize("draws", [np.ones((2, 50, 1)), autoregressions(0, 1, 4)])
def test_stuck_or_tiny_chains_raise_nothing(statistic, draws):
    assert statistic(draws).shape == (1,)


def test_chains_that_tune_on_threads_leave_the_users_warnings_on():
    before, draws = list(warnings.filters), np.random.default_rng(0).normal(size=(1, 20_000, 2))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(diagnostics.ess_bulk, [draws] * 16))
    assert warnings.filters == before
