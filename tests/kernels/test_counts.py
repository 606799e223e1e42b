"""The counts' tilted moments against SciPy's probabilities on a fine grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import counts as twin

from spldv_py._kernels.counts import tilted_moments


def kernel(family, y, size, alpha, centre, sd):
    row = (np.array([x], float) for x in (y, size, centre, sd**-2.0))
    return tilted_moments(*row, family == "binomial", alpha)[:, 0]


@pytest.mark.parametrize("sd", [0.05, 0.7, 8.0])
@pytest.mark.parametrize(
    ("family", "y", "size", "alpha", "centre"),
    [
        ("poisson", 0, 1, 0, -9),
        ("poisson", 0, 300, 0, -2),
        ("poisson", 1, 1, 0, -6),
        ("poisson", 7, 2.5, 0, 1),
        ("poisson", 30, 1, 0, 4),
        ("poisson", 5_000_000, 1e7, 0, -0.5),
        ("negbin", 0, 1, 3.0, 2),
        ("negbin", 4, 10, 0.2, -1),
        ("negbin", 40, 1, 1e-3, 3),
        ("negbin", 2_000_000, 1, 0.5, 14),
        ("binomial", 0, 1, 0, 3),
        ("binomial", 1, 1, 0, 12),
        ("binomial", 12, 12, 0, 0),
        ("binomial", 3, 5000, 0, -6),
        ("binomial", 2_999_000, 3_000_000, 0, 7.5),
    ],
)
def test_moments_match_the_twin_from_zeros_to_millions(family, y, size, alpha, centre, sd):
    row = family, y, size, alpha, centre, sd
    # SciPy's own probabilities lose a digit for each one that the count has.
    np.testing.assert_allclose(kernel(*row), twin.tilted_moments(*row), 1e-8, 1e-8 + 1e-13 * y)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(["poisson", "negbin", "binomial"]),
    st.integers(0, 200),
    st.integers(0, 200),
    st.floats(-8, 8),
    st.floats(0.3, 5),
)
def test_any_count_matches_the_twin(family, y, more, centre, sd):
    row = family, y, max(y + more, 1), 0.4 * (family == "negbin"), centre, sd
    np.testing.assert_allclose(kernel(*row), twin.tilted_moments(*row), 1e-7, 1e-7)


@pytest.mark.parametrize(("y", "mean"), [(0, 0.01), (3, 5), (1_000_500, 1e6)])
def test_a_narrow_normal_gives_the_slope_and_curvature_of_the_log_probability(y, mean):
    sd = 1e-4 / max(mean, 1) ** 0.5
    log_mass, shift, variance, *_ = kernel("poisson", y, 1, 0, np.log(mean), sd)
    assert log_mass == pytest.approx(twin.log_probability("poisson", y, np.log(mean)), abs=1e-7)
    assert shift / sd == pytest.approx(y - mean, rel=1e-6)
    assert (1 / variance - 1) / sd**2 == pytest.approx(mean, rel=1e-4)


def test_the_negative_binomial_nears_the_poisson_at_the_known_rate():
    poisson, near = (kernel("negbin", 9, 1, alpha, np.log(4), 1e-6)[0] for alpha in (0, 1e-9))
    assert (near - poisson) / 1e-9 == pytest.approx(((9 - 4) ** 2 - 9) / 2, rel=1e-4)


@pytest.mark.parametrize(("y", "size"), [(np.nan, 3), (0, 0)])
def test_an_unseen_or_empty_row_leaves_the_normal_alone(y, size):
    for family in ("poisson", "binomial"):
        assert kernel(family, y, size, 0, 2, 1).tolist() == [0, 0, 1, 0, 0]


def test_arrays_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="conform"):
        tilted_moments(np.zeros(2), np.ones(2), np.zeros(3), np.ones(2), False, 0)
