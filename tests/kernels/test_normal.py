import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spldv_py._kernels import normal

# Every copy of the loops that this processor can run.
every_level = pytest.mark.parametrize("level", [0, 1, 2])

GRID = np.concatenate([np.linspace(-37, 37, 297), np.random.default_rng(0).normal(0, 3, 100)])


def exactly(function, values):
    with mp.workdps(40):
        return np.array([float(function(mp.mpf(float(value)))) for value in values])


def log_cdf(z):
    return mp.log(mp.ncdf(z)) if z < 0 else mp.log1p(-mp.ncdf(-z))


@every_level
def test_cdf_keeps_its_digits_in_the_tails(level):
    assert_allclose(normal.cdf(GRID, level), exactly(mp.ncdf, GRID), rtol=1e-13)


@every_level
def test_log_cdf_and_mills_ratio_reach_beyond_underflow(level):
    z = np.append(GRID, [-40, -100, -1e4, -1e8])
    assert_allclose(normal.log_cdf(z, level), exactly(log_cdf, z), rtol=1e-13)
    assert_allclose(normal.mills(z, level), exactly(lambda t: mp.npdf(t) / mp.ncdf(t), z), 1e-13)


@every_level
def test_quantile_solves_the_cdf(level):
    p = np.concatenate([10.0 ** -np.linspace(0.4, 320, 150), np.linspace(1e-9, 1 - 1e-9, 101)])
    x = normal.quantile(p, level)
    with mp.workdps(40):
        errors = [
            float((mp.ncdf(t) - u) / mp.npdf(t))
            for t, u in zip(x.tolist(), p.tolist(), strict=True)
        ]
    assert_allclose(errors / np.maximum(abs(x), 1), 0, atol=1e-13)


@every_level
def test_limits_and_missing_values(level):
    z = [-np.inf, np.inf, np.nan] * 5  # enough to fill vectors, with three left over
    assert_array_equal(normal.cdf(z, level), [0, 1, np.nan] * 5)
    assert_array_equal(normal.log_cdf(z, level), [-np.inf, 0, np.nan] * 5)
    assert_array_equal(normal.mills(z, level), [np.inf, 0, np.nan] * 5)
    p = [0, 1, np.nan, -0.1, 1.1]
    assert_array_equal(normal.quantile(p, level), [-np.inf, np.inf, np.nan, np.nan, np.nan])


def test_any_shape_and_stride():
    z = GRID[:24].reshape(2, 3, 4).T
    assert_allclose(normal.cdf(z), normal.cdf(z.ravel()).reshape(z.shape), rtol=1e-15)
    assert normal.cdf([]).shape == (0,)
    assert normal.cdf(0) == pytest.approx(0.5, abs=1e-15)


@given(st.floats(-8, 8))
def test_the_two_tails_sum_to_one(z):
    assert normal.cdf(z) + normal.cdf(-z) == pytest.approx(1, abs=1e-15)


def integrated_moments(a, b):
    anchor = min(max(0, a), b)
    with mp.workdps(30):
        ends = [max(a, anchor - 12), anchor, min(b, anchor + 12)]
        ends = sorted({*ends, *np.clip([anchor - 0.5, anchor + 0.5], a, b).tolist()})

        def moment(power, centre=0):
            return mp.quad(lambda x: (x - centre) ** power * mp.exp((anchor**2 - x**2) / 2), ends)

        mass = moment(0)
        mean = moment(1) / mass
        second, third, fourth = (moment(power, mean) / mass for power in (2, 3, 4))
        log_mass = mp.log(mass * mp.npdf(anchor))
        return np.array(
            [log_mass, mean, second, third / second**1.5, fourth / second**2 - 3], float
        )


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (0, np.inf),
        (-2.5, np.inf),
        (40, np.inf),
        (-np.inf, -7),
        (-np.inf, 1),
        (-1, 2),
        (-9, -8.5),
        (0.3, 0.3 + 1e-7),
        (-0.05, 0.1),
        (5, 5.001),
        (-30.2, -30),
        (25, 60),
        (-np.inf, np.inf),
    ],
)
def test_truncated_moments_match_quadrature(a, b):
    found = normal.truncated_moments(np.array([a], float), np.array([b], float))[:, 0]
    expected = integrated_moments(a, b)
    assert_allclose(found[:3], expected[:3], rtol=1e-10, atol=1e-14)
    assert_allclose(found[3:], expected[3:], rtol=1e-5, atol=1e-12)


def test_bounds_must_pair_up():
    with pytest.raises(ValueError, match="length"):
        normal.truncated_moments(np.zeros(2), np.ones(3))
