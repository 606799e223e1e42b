"""Geweke's (2004) test that a Markov kernel leaves the right posterior unchanged.

Draw parameters from the prior and data given them. Then alternate the kernel with a fresh draw of
the data. If the kernel is right, every state so reached has that same joint distribution. Many
short independent runs stand in for his single long one, so that the standard errors need no
estimate of autocorrelation.
"""

import numpy as np
import pandas as pd


def joint_z_scores(prior, simulate, transition, statistics, *, runs=300, steps=20, seed=0):
    """Return a Series of z-scores, one for each statistic, standard normal for a right kernel.

    prior(rng) -> parameters
    simulate(parameters, rng) -> data, the latent values included
    transition(parameters, data, rng) -> (parameters, data) after the kernel under test
    statistics(parameters, data) -> {name: number}, each with light tails
    """
    rng = np.random.default_rng(seed)

    def direct():
        parameters = prior(rng)
        return statistics(parameters, simulate(parameters, rng))

    def through_the_kernel():
        parameters, seen = prior(rng), []
        for _ in range(steps):
            parameters, data = transition(parameters, simulate(parameters, rng), rng)
            seen.append(list(statistics(parameters, data).values()))
        return np.mean(seen, axis=0)

    expected = pd.DataFrame([direct() for _ in range(runs * steps // 2)], dtype=float)
    found = pd.DataFrame([through_the_kernel() for _ in range(runs)], columns=expected.columns)
    return (found.mean() - expected.mean()) / np.hypot(found.sem(), expected.sem())
