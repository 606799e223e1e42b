"""Objectives that average each unit's conditional probability over the draws, and add the logs.

R's spldv 0.1.4 maximises such a sum in place of the simulated likelihood.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from spldv_py._kernels.ghk import PAIRS_PER_BLOCK
from spldv_py.arrays import Floats, Ints
from spldv_py.estimators.likelihood.draws import uniform_blocks, workspace
from spldv_py.estimators.likelihood.factors import dense_factors, sparse_factors
from spldv_py.estimators.likelihood.simulated import Proposer, textbook
from spldv_py.model.latent import LatentModel
from spldv_py.runtime.memory import require_memory
from spldv_py.runtime.progress import tick

_HALTON_BASE, _HALTON_START = 3, 10


@dataclass(frozen=True, eq=False)
class UnitTerms:
    """The objective. ``uniforms`` yields the same pieces, with their counts of pairs, each time."""

    propose: Proposer
    order: Ints
    uniforms: Callable[[], Iterable[tuple[Floats, int]]]
    draws: int
    offset: float = 0.0

    def at(self, phi: Floats) -> "TermsPoint":
        """Evaluate the terms and their gradients."""
        recursion = self.propose(phi).recursion
        sums, work = np.zeros((len(self.order), 1 + len(phi))), workspace(recursion)
        for uniforms, pairs in self.uniforms():
            recursion.average(uniforms, pairs, work, sums)
            tick()
        scores = np.empty((len(sums), len(phi)))
        scores[self.order] = sums[:, 1:] / sums[:, :1]
        chances = sums[:, 0] / self.draws
        floored = float(np.mean(chances < 2 * np.finfo(float).eps))
        return TermsPoint(self, phi, float(np.log(chances).sum()) + self.offset, scores, floored)


class TermsPoint:
    """The objective at one φ, with the outer product of its terms' gradients.

    Probabilities have a floor at machine epsilon; ``floored`` is the share of units on it.
    """

    value_error = 0.0

    def __init__(
        self, terms: UnitTerms, phi: Floats, value: float, scores: Floats, floored: float
    ) -> None:
        self._terms, self.phi, self.value = terms, phi, value
        self.scores, self.floored = scores, floored
        self.gradient, self.information = scores.sum(axis=0), scores.T @ scores

    def moved(self, phi: Floats, distance: float) -> "TermsPoint":
        """Evaluate another φ."""
        return self._terms.at(phi)


def spldv_terms(model: LatentModel, draws: int, varcov: str, pw: int | None) -> UnitTerms:
    """Return R's objective, in which every unit uses the same Halton points."""
    require_memory(32.0 * draws, f"R = {draws:,}", "Lower R.")
    factors = dense_factors(model.dependence.filters[0], varcov, pw)
    pairs = draws // 2
    points = radical_inverses(np.arange(pairs) + _HALTON_START, _HALTON_BASE)
    padded = np.pad(points, (0, -pairs % PAIRS_PER_BLOCK), constant_values=0.5)
    pieces = [
        (block.reshape(1, 1, -1), min(pairs - number * PAIRS_PER_BLOCK, PAIRS_PER_BLOCK))
        for number, block in enumerate(padded.reshape(-1, PAIRS_PER_BLOCK))
    ]
    # Under "sigma", R multiplies the first unit's probability by the uniforms, whose mean is ½.
    offset = float(np.log(0.5)) if varcov == "sigma" else 0.0
    return UnitTerms(textbook(model, factors, pw), factors.order, lambda: pieces, draws, offset)


def sequential_terms(model: LatentModel, draws: int, seed: np.random.SeedSequence) -> UnitTerms:
    """Return the terms of textbook GHK over the sparse factor, with independent uniforms."""
    factors = sparse_factors(model)
    uniforms = partial(uniform_blocks, seed, model.n, 0, draws)
    return UnitTerms(textbook(model, factors, None), factors.order, uniforms, draws)


def radical_inverses(numbers: Ints, base: int) -> Floats:
    """Mirror each number's digits about the point.

    >>> radical_inverses(np.arange(1, 5), 2)
    array([0.5  , 0.25 , 0.75 , 0.125])
    """
    points, place = np.zeros(len(numbers)), 1.0
    while numbers.any():
        numbers, digits = np.divmod(numbers, base)
        place /= base
        points += place * digits
    return points
