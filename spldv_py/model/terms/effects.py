"""Normal effects for the levels of a grouping, such as a panel's units: α = sa, with a ~ N(0, I).

The standard normals a are further latent values, which no outcome sees directly.
"""

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.model.parameters import Variance
from spldv_py.model.terms.base import Shocks, Term
from spldv_py.runtime.lazy import cached_property

# Half the error's variance is typical of a panel, and well away from the level point at zero.
_FIRST_VARIANCE = 0.5


class Effects(Term):
    """The term sDa, where row i belongs to ``level[i]``. ``name`` is that of the variance s²."""

    def __init__(self, name: str, level: Ints) -> None:
        self.name, self.level, self.count = name, level, int(level.max()) + 1
        self.blocks = (Variance("variances", (name,)),)

    @cached_property
    def matrices(self) -> list[Sparse]:  # type: ignore[override]
        """D alone."""
        return [sparse.eye_array(self.count, format="csr")[self.level]]

    def start(self) -> Floats:
        """Return a usual variance."""
        return np.array([_FIRST_VARIANCE])

    def among(self, rows: Ints) -> "Effects":
        """Return the effects of the levels that these rows have."""
        return Effects(self.name, np.unique(self.level[rows], return_inverse=True)[1])

    def disturbed(self, values: Floats, shocks: Shocks, rng: np.random.Generator) -> Shocks:
        """Draw an effect for each level."""
        drawn = np.sqrt(values) * rng.standard_normal(self.count)
        return shocks._replace(effects=shocks.effects + drawn[self.level])

    def shares(self, by_level: Floats) -> Floats:
        """Share each level's values evenly among its rows."""
        return (by_level / np.bincount(self.level)[:, None])[self.level]
