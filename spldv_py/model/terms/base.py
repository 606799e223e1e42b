"""What a part of the latent model supplies. Every method has a default that does nothing.

A part sees only its own parameters, in the order of its ``blocks``: as ``phi`` where they are the
working ones, and as ``values`` where they are the reported ones.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy import sparse

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.model.parameters import Block
from spldv_py.runtime.lazy import cached_property
from spldv_py.spatial.polynomial import Terms

if TYPE_CHECKING:
    from spldv_py.model.latent import LatentModel


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: Floats


class Index(NamedTuple):
    """What the regressors add to each row's equation, Zδ/σ, with its derivatives in all of φ."""

    value: Floats
    jacobian: Floats
    curvature: Callable[[Floats], Floats | float]
    """Returns the Hessian of a weighted sum of the rows."""


class Shocks(NamedTuple):
    """What a simulated sample follows from, in the response's units."""

    Z: Floats
    effects: Floats  # (n,) Dα
    noise: Floats  # (n,) Ru


class Part:
    """A piece of the model with parameters of its own."""

    blocks: tuple[Block, ...] = ()
    is_square = False
    """Whether it is a `Term` whose N has a row and a column for every latent value. Its own values
    then need not be standard normal, and its `index` has a row for every value too."""

    def start(self) -> Floats:
        """Return the values from which a search starts, for a response whose σ is 1."""
        return np.zeros(sum(len(block.names) for block in self.blocks))

    def started(self, usual: Floats, given: Floats) -> Floats:
        """Adjust all of the starting θ, found without this part; ``given`` is NaN if it is free."""
        return usual

    def within(self, model: "LatentModel") -> "Part":
        """Return this part for use in a model, if it must know that model's other parameters."""
        return self

    def working(self, phi: Floats, at: Ints) -> Floats:
        """Transform all of φ further, after each block's own transform. Its own are at ``at``."""
        return phi

    def reported(self, phi: Floats, at: Ints) -> tuple[Floats, Floats]:
        """Undo `working`, and return the Jacobian too."""
        return phi, np.eye(len(phi))

    def unit(self, phi: Floats) -> float:
        """Return what `working` has divided y* by."""
        return 1.0

    def index(self, phi: Floats, at: Ints, inner: Index) -> Index:
        """Change the index. Here too ``phi`` is all of φ."""
        return inner

    def normaliser(self, phi: Floats) -> Expansion:
        """Return its term of the log-likelihood that no latent value enters."""
        return Expansion(0.0, np.zeros(len(phi)), np.zeros((len(phi),) * 2))

    def normaliser_by_row(self, phi: Floats) -> Floats | float:
        """Return each row's share of that term's gradient."""
        return 0.0

    def offset(self, phi: Floats) -> float:
        """Return how much of that term is the likelihood of something other than the outcomes."""
        return 0.0

    def among(self, rows: Ints) -> "Part":
        """Return this part on some of the rows, without their links to the others."""
        return self

    def with_regressors(self, Z: Floats) -> Self:
        """Return this part on other values of the regressors."""
        return self

    def disturbed(self, values: Floats, shocks: Shocks, rng: np.random.Generator) -> Shocks:
        """Add its own randomness to a simulated sample."""
        return shocks


class Stage(IntEnum):
    """The factors of the filter F, in the order in which they act."""

    EQUATION = 0  # from y* and the effects to u, once the index is taken away
    ERROR = 1  # from u to Ru
    SCALE = 2  # from Ru to the standard normal e
    COVARIANCE = 3  # or to e from the correlated errors of several equations
    DEVIATION = 4  # by σ, if x is in the units of y*


class Term(Part):
    """A part of the filter. Each stage of F is I − Σ N, with one matrix N from each of its terms.

    By default N is Σ φⱼNⱼ, and a term need only give the Nⱼ as ``matrices``. One that is not
    linear in its parameters overrides `times`, `slopes` and `bend`, and its `polynomial`.
    """

    stage = Stage.EQUATION
    count = 0
    """How many standard normal latent values it brings. If any, N acts on those, and not on y*."""
    matrices: Sequence[Sparse]

    @property
    def arguments(self) -> Sequence[Block]:
        """The blocks that N depends on, which its ``phi`` holds in the methods below."""
        return self.blocks

    @property
    def polynomial(self) -> Terms:
        """N, as a polynomial in those."""
        return {(j,): each for j, each in enumerate(self.matrices)}

    @cached_property
    def operators(self) -> Sequence[Sparse | Floats]:
        """The matrices in the form that multiplies fastest."""
        return self.matrices

    @cached_property
    def _transposes(self) -> Sequence[sparse.csc_array | Floats]:
        return [each.T for each in self.operators]

    def times(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return Nv or N′v, for a vector or a matrix v."""
        products = [each @ v for each in (self._transposes if transposed else self.operators)]
        for value, product in zip(phi, products, strict=True):
            product *= value
        return sum(products[1:], products[0])

    def slopes(self, phi: Floats, v: Floats, transposed: bool = False) -> Floats:
        """Return the derivatives of `times` for a vector v, with a column for each parameter."""
        operators = self._transposes if transposed else self.operators
        return np.column_stack([each @ v for each in operators])

    def bend(self, phi: Floats, weights: Floats, v: Floats) -> Floats | float:
        """Return the Hessian of weights′Nv."""
        return 0.0

    def shares(self, by_column: Floats) -> Floats:
        """Share among the rows whatever belongs to the values that it brings."""
        raise NotImplementedError
