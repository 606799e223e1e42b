"""The spatial terms: Σ λⱼWⱼ in the equation, and ρW₂ in the stage of the error."""

import numpy as np

from spldv_py.arrays import Floats, Sparse
from spldv_py.model.dependence import Dependence, SpatialBlock
from spldv_py.model.terms.base import Expansion, Stage, Term
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.determinant import FilterDeterminant
from spldv_py.spatial.periods import repeated_part


class SpatialTerm(Term):
    """The lags, or the error, which is the same term in a later stage."""

    def __init__(self, block: SpatialBlock, stage: Stage) -> None:
        self.blocks, self.stage, self._filters = (block,), stage, block.filters
        self.matrices = [each.W for each in block.filters]

    @cached_property
    def operators(self) -> list[Sparse | Floats]:
        """The weights, as arrays if most pairs are linked."""
        return [each.operator for each in self._filters]

    @cached_property
    def _determinant(self) -> FilterDeterminant:
        first, *others = self._filters
        return FilterDeterminant(*repeated_part(self.matrices)) if others else first.determinant

    def normaliser(self, phi: Floats) -> Expansion:
        """Return log|I − Σ λⱼWⱼ|."""
        return Expansion(*self._determinant.expansion(phi))

    def normaliser_by_row(self, phi: Floats) -> Floats:
        """Return −diag(BWⱼ) for each j, where B is the inverse of that matrix."""
        B = Dependence(self.blocks[0].names, self._filters, None).at(phi)
        return -np.column_stack([B.diagonal_times(W) for W in self.matrices])


def spatial_terms(dependence: Dependence) -> list[Term]:
    """Return the lags' term and the error's, where there are any."""
    stages = (Stage.EQUATION, Stage.ERROR) if dependence.lags else (Stage.ERROR,)
    return [SpatialTerm(*pair) for pair in zip(dependence.blocks, stages, strict=False)]
