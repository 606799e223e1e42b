"""A model's parameters θ, as a list of named blocks.

A search moves the *working* parameters φ, laid out like θ, in which the likelihood is nearer to a
parabola. Each kind of block knows its own transform, its range, and whether zero can be tested.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spldv_py.arrays import Bools, Floats, Ints
from spldv_py.runtime.lazy import cached_property

ROLES = (
    "coef",
    "spatial",
    "dynamics",
    "outcome",
    "covariance",
    "scale",
    "variances",
    "start",
    "first_stage",
)
"""What a block can be for, in the order of θ."""

UNIT_VARIANCE = "sigma2_unit"

_MOST_REACH, _SHARES = 0.999, 0.5 ** np.arange(8)


@dataclass(frozen=True, eq=False)
class Block:
    """Parameters that may take any value, and that a search moves as they are.

    Methods take the block's own part of θ as ``values``, and its part of φ as ``phi``.
    """

    role: str
    names: tuple[str, ...]

    rule: ClassVar[str] = ""
    """What `admits` asks, in words."""
    is_spread: ClassVar[bool] = False
    """Whether these are variances or deviations, for which zero has no Wald test."""
    may_vanish: ClassVar[bool] = False
    """Whether zero is a possible estimate. The likelihood must then be even in φ."""
    follows_mean: ClassVar[bool] = False
    """Whether they are levels of y* that stand in for an intercept."""
    scales_with_y: ClassVar[bool] = False
    """Whether `working` is in the response's units, if it has any."""

    def admits(self, values: Floats) -> bool:
        """Say whether the model exists at these values; NaN stands for one not given."""
        return True

    @property
    def edges(self) -> Sequence[Mapping[str, float]]:
        """Weighted sums that must stay under 1, of any parameters that are the same in φ."""
        return ()

    def reach(self, values: Mapping[str, float]) -> float:
        """Return a function of those that is not linear, and must stay under 1 too."""
        return 0.0

    def completed(self, given: Floats, usual: Floats) -> Floats:
        """Fill in the starting values that were not given, which are NaN."""
        return np.where(np.isnan(given), usual, given)

    def working(self, values: Floats) -> Floats:
        """Return φ."""
        return values

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return θ, and its Jacobian in φ."""
        return phi, np.eye(len(phi))

    def directions(self) -> Floats:
        """Return a column for each parameter: the way that φ moves when it alone changes."""
        return np.eye(len(self.names))

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Cut the parts of a move that would go too far, or too near the edge of the range."""
        return move

    def room(self, phi: Floats) -> Floats:
        """Return the size of a move that would change the precision out of recognition."""
        return np.maximum(np.abs(phi), 0.1)

    def difference_steps(self, phi: Floats, share: float) -> Floats:
        """Return a step for a finite difference in each parameter."""
        return share * np.maximum(np.abs(phi), 1)

    def interval(self, values: Floats, margins: Floats) -> Floats:
        """Return the ends of Wald intervals. ``values`` is a column, and ``margins`` has two."""
        return values + margins


@dataclass(frozen=True, eq=False)
class Coefficients(Block):
    """Those of ``columns``. A search moves those of orthogonal ones, free of scales and origins."""

    columns: Floats

    @property
    def scales_with_y(self) -> bool:  # type: ignore[override]
        """Whether they belong to the response's equation."""
        return self.role != "first_stage"

    @cached_property
    def basis(self) -> tuple[Floats, Floats]:
        """Q and T, as `orthogonalised` gives them."""
        return orthogonalised(self.columns)

    def working(self, values: Floats) -> Floats:
        """Return the coefficients of Q."""
        return self.basis[1] @ values

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of the columns, and their Jacobian."""
        jacobian = np.asarray(np.linalg.inv(self.basis[1]), float)
        return jacobian @ phi, jacobian

    def directions(self) -> Floats:
        """Return T."""
        return self.basis[1]

    def absorbing(self, columns: Floats, free: Bools) -> tuple[Floats, Floats]:
        """Return the φ by which the free ones best reproduce other columns, and what is left."""
        Q, triangle = self.basis
        moves = np.linalg.qr(triangle[:, free])[0]
        absorbed = moves @ (moves.T @ (Q.T @ columns)) / len(Q)
        return absorbed, columns - Q @ absorbed


class Positive(Block):
    """Parameters whose range starts at zero."""

    def interval(self, values: Floats, margins: Floats) -> Floats:
        """Stop at zero."""
        return (values + margins).clip(0)


class Cuts(Positive):
    """The cuts between ordered categories, after the first, which is zero."""

    rule = "The cuts must rise from zero"

    def admits(self, values: Floats) -> bool:
        """Say whether they rise."""
        return all(low < high for low, high in pairwise([0, *values[~np.isnan(values)].tolist()]))

    def completed(self, given: Floats, usual: Floats) -> Floats:
        """Keep the usual cuts if they fit between those that were given, or else place them so."""
        if self.admits(values := super().completed(given, usual)):
            return values
        known, places = np.append(True, ~np.isnan(given)), np.append(0, usual)
        beyond = np.maximum(places - places[known][-1], 0)
        return (np.interp(places, places[known], np.append(0, given)[known]) + beyond)[1:]


class Deviation(Positive):
    """A standard deviation that cannot be zero."""

    rule = "sigma must be positive"
    is_spread = True

    def admits(self, values: Floats) -> bool:
        """Say whether it is positive."""
        return not (values <= 0).any()


@dataclass(frozen=True, eq=False)
class LogDeviation(Deviation):
    """Deviations that a search moves as log(σ/unit)."""

    unit: float = 1.0

    def working(self, values: Floats) -> Floats:
        """Return their logarithms."""
        return np.log(values / self.unit)

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the deviations, and their Jacobian."""
        return self.unit * np.exp(phi), np.diag(self.unit * np.exp(phi))

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Change none by more than a factor of e."""
        return move.clip(-1, 1)

    def room(self, phi: Floats) -> Floats:
        """Return that same factor."""
        return np.ones(len(phi))


class Vanishing(Positive):
    """A spread that may be zero. The likelihood is smooth in it as a deviation, even there."""

    is_spread = may_vanish = scales_with_y = True

    def admits(self, values: Floats) -> bool:
        """Say whether it is zero or more."""
        return not (values < 0).any()

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Keep off zero: the likelihood is level there, so a search would never leave it."""
        return np.clip(move, -0.75 * phi, np.maximum(phi, 0.5))


class Variance(Vanishing):
    """The variance of some effects, which a search moves as its root."""

    rule = "A variance cannot be negative"

    def working(self, values: Floats) -> Floats:
        """Return the deviation."""
        return np.sqrt(values)

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the variance, and its Jacobian."""
        return phi**2, np.diag(2 * phi)

    def interval(self, values: Floats, margins: Floats) -> Floats:
        """Take the interval on the scale of the root."""
        root = np.sqrt(values)
        return np.maximum(root + margins / np.where(root > 0, 2 * root, np.inf), 0) ** 2


class Correlation(Block):
    """A correlation, which a search moves on the scale of atanh."""

    rule = "corr must be between -1 and 1"
    # tanh of this is 0.9993: a search stops there on its way to a correlation of ±1.
    _LARGEST_ATANH = 4.0

    def admits(self, values: Floats) -> bool:
        """Say whether it lies inside (−1, 1)."""
        return not (np.abs(values) >= 1).any()

    def working(self, values: Floats) -> Floats:
        """Return its atanh."""
        return np.arctanh(values)

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Return the correlation, and its Jacobian."""
        return np.tanh(phi), np.diag(np.cosh(phi) ** -2)

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Near ±1 gradually, and stop short of it."""
        return np.clip(
            move.clip(-0.75, 0.75), -self._LARGEST_ATANH - phi, self._LARGEST_ATANH - phi
        )

    def interval(self, values: Floats, margins: Floats) -> Floats:
        """Take the interval on the scale of atanh."""
        return np.tanh(np.arctanh(values) + margins / (1 - values**2))


class Parameters:
    """Blocks in order. Index the last axis with a role: ``draws[:, parameters.coef]``.

    >>> parameters = Parameters([Deviation("outcome", ("sigma",)), Block("coef", ("a", "b"))])
    >>> parameters.names, parameters["outcome"]
    (('a', 'b', 'sigma'), slice(2, 3, None))
    """

    def __init__(self, blocks: Iterable[Block]) -> None:
        ordered = sorted(blocks, key=lambda block: ROLES.index(block.role))
        ends = pairwise(accumulate((len(block.names) for block in ordered), initial=0))
        self.blocks = {block: slice(*pair) for block, pair in zip(ordered, ends, strict=True)}
        self.names = tuple(name for block in ordered for name in block.names)
        sizes = (sum(len(block.names) for block in ordered if block.role == r) for r in ROLES)
        ends = pairwise(accumulate(sizes, initial=0))
        self._roles = {role: slice(*pair) for role, pair in zip(ROLES, ends, strict=True)}
        self.coef, self.spatial = self["coef"], self["spatial"]
        self.outcome, self.variances = self["outcome"], self["variances"]

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, role: str) -> slice:
        """Return where the parameters with this role lie; the slice is empty if there are none."""
        return self._roles[role]

    @property
    def lam(self) -> int:
        """The position of the spatial parameter, in a model that has only one."""
        (position,) = range(self.spatial.start, self.spatial.stop)
        return position

    def named(self, role: str) -> tuple[str, ...]:
        """Return the names of the parameters with this role."""
        return self.names[self[role]]

    def positions(self, blocks: Iterable[Block]) -> Ints:
        """Return where these blocks' parameters lie."""
        return np.array([j for block in blocks for j in range(len(self))[self.blocks[block]]], int)

    def marked(self, quality: str) -> Bools:
        """Mark the parameters whose block has this quality, such as ``"may_vanish"``."""
        return np.array([getattr(block, quality) for block in self.blocks for _ in block.names])

    def join(self, *parts: ArrayLike) -> Floats:
        """Put together the values of each role that the model has, given in order."""
        return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])

    def objection(self, theta: Floats) -> str | None:
        """Say which rule these values break, if any; NaN stands for one not given."""
        given = np.nan_to_num(theta)
        for block, own in self._each(theta):
            is_inside = block.admits(own) and (self._edges_of(block) @ given < 1).all()
            if not is_inside or block.reach(dict(zip(self.names, given, strict=True))) >= 1:
                return block.rule
        return None

    def reach(self, theta: Floats) -> float:
        """Return the largest of the blocks' reaches, at a θ or a φ."""
        values = dict(zip(self.names, theta.tolist(), strict=True))
        return max(block.reach(values) for block in self.blocks)

    @cached_property
    def edges(self) -> Floats:
        """The matrix E of all the blocks' edges: Eθ, which is Eφ, must stay under 1."""
        return np.vstack([self._edges_of(block) for block in self.blocks])

    def _edges_of(self, block: Block) -> Floats:
        rows = [[edge.get(name, 0.0) for name in self.names] for edge in block.edges]
        return np.reshape(rows, (len(rows), len(self)))

    def working(self, theta: Floats) -> Floats:
        """Apply each block's transform."""
        return self.join(*(block.working(own) for block, own in self._each(theta)))

    def reported(self, phi: Floats) -> tuple[Floats, Floats]:
        """Undo `working`, and return the Jacobian too."""
        theta, jacobian = np.empty(len(self)), np.zeros((len(self),) * 2)
        for block, at in self.blocks.items():
            theta[at], jacobian[at, at] = block.reported(phi[at])
        return theta, jacobian

    def directions(self) -> Floats:
        """Return a column for each parameter: the way that `working` moves when it alone does."""
        directions = np.zeros((len(self),) * 2)
        for block, at in self.blocks.items():
            directions[at, at] = block.directions()
        return directions

    def limited(self, phi: Floats, move: Floats) -> Floats:
        """Cut the parts of a move that would go too far, or too near the edge of their range."""
        move = self.join(*(block.limited(*own) for block, *own in self._each(phi, move)))
        # A search slides along the edges by itself, and only stops short of a reach of 1.
        if not self.edges.size or (self.edges @ (phi + move) >= 1).any():
            return move
        own = move * self.edges.any(axis=0)
        share = next((x for x in _SHARES if self.reach(phi + x * own) < _MOST_REACH), 0.0)
        return move - (1 - share) * own

    def room(self, phi: Floats) -> Floats:
        """Return the size of a move that would change the precision out of recognition."""
        return self.join(*(block.room(own) for block, own in self._each(phi)))

    def difference_steps(self, phi: Floats, share: float) -> Floats:
        """Return a step for a finite difference in each working parameter."""
        return self.join(*(block.difference_steps(own, share) for block, own in self._each(phi)))

    def kept_in_range(self, theta: Floats, intervals: Floats) -> Floats:
        """Redraw (p, 2) Wald intervals, each on its block's own scale."""
        margins = intervals - theta[:, None]
        ends = [block.interval(*own) for block, *own in self._each(theta[:, None], margins)]
        return np.where(margins == 0, intervals, np.vstack(ends))

    def _each(self, *arrays: Floats) -> Iterator[tuple]:
        return ((block, *(x[at] for x in arrays)) for block, at in self.blocks.items())


def orthogonalised(Z: Floats) -> tuple[Floats, Floats]:
    """Return Q and the upper triangular T, with Z = QT and Q′Q = nI."""
    triangle = np.asarray(np.linalg.qr(Z, mode="r")) / math.sqrt(len(Z))
    triangle *= np.copysign(1, np.diag(triangle))[:, None]
    return Z @ np.linalg.inv(triangle), triangle
