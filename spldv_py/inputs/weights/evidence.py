"""What the data say of a pairing of rows and weights.

Scrambled weights show no autocorrelation, so a pairing that alone shows some by Moran's I is the
right one. And true neighbours lie close together.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spldv_py.arrays import Floats, Ints, Sparse
from spldv_py.errors import InputError
from spldv_py.inputs.formula.values import plain
from spldv_py.inputs.tables import find_column
from spldv_py.inputs.weights.ids import (
    counts_from,
)

_MOST_COLUMNS, _MOST_SHOWN = 8, 4
_PAIRS = 2_000  # of links and of pairs, which gives a closeness within about 0.03
_FEWEST_UNITS = 12  # among fewer, any two are about as near as neighbours are

# Contiguity and nearest neighbours have a closeness above 0.8, and scrambled rows one of about 0.
NEAR, FAR = 0.6, 0.25


@dataclass(frozen=True, eq=False)
class MoranTable:
    """Moran's I, with a row for each pairing and a column for each variable."""

    names: list[Hashable]
    values: Floats
    error: float  # the standard error of I under a scrambled pairing
    z: Floats  # as `values`, but 0 where a few units would decide the statistic
    by_sorting: list[bool]  # whether the pairing sorts a variable, which alone makes it cluster

    def supported(self, level: float) -> int | None:
        """Return the only pairing under which a variable clusters, at this significance level."""
        if not self.names:
            return None
        strength = self.z.max(axis=1)
        best = int(strength.argmax())
        significant = strength[best] > -ndtri(level / len(self.names))
        alone = (np.delete(strength, best) < strength[best] / 2).all()
        return best if significant and alone and not self.by_sorting[best] else None

    def describe(self, pairings: Sequence[str]) -> str:
        """Give the statistics in a sentence, for the variables that cluster most."""
        if not self.names:
            return "No column can be used to compare the pairings by Moran's I."
        shown = np.sort(np.argsort(-self.z.max(axis=0), kind="stable")[:_MOST_SHOWN])
        rows = (", ".join(f"{self.names[j]} {row[j]:.2f}" for j in shown) for row in self.values)
        found = "; ".join(f"{name}: {row}" for name, row in zip(pairings, rows, strict=True))
        return f"Moran's I {found}. Scrambled weights give about 0 +/- {2 * self.error:.2f}."


@dataclass(frozen=True, eq=False)
class Evidence:
    """The variables by which pairings are judged. Nothing is computed until they conflict."""

    data: pd.DataFrame
    columns: Sequence[Hashable] | None = None  # the model's; None for all that hold numbers
    unit: Ints | None = None  # each row's unit, or -1, where rows and units are not the same
    has_late_entry: bool = False  # so that units do not first appear in the order of any period

    def compare(
        self, W: Sparse, pairings: Sequence[Ints], id_columns: Collection[Hashable]
    ) -> MoranTable:
        """Return Moran's I under each pairing: a position in W, or -1, for each unit."""
        n, total = W.shape[0], float(abs(W.data).sum())
        if not total:
            return MoranTable([], np.zeros((len(pairings), 0)), 0.0, np.zeros(0), [])
        found = dict(islice(self._variables(len(pairings[0]), id_columns), _MOST_COLUMNS))
        values, by_sorting = np.zeros((len(pairings), len(found))), [False] * len(pairings)
        for i, positions in enumerate(pairings):
            for j, variable in enumerate(found.values()):
                x = np.zeros(n + 1)  # the last place takes the units that have no position
                x[positions] = variable
                x = x[:n]
                values[i, j] = n / total * (x * (W @ x)).sum() / np.square(variable).sum()
                steps = np.diff(x[x != 0])
                by_sorting[i] |= bool((steps >= 0).all() or (steps <= 0).all())
        # The variance is about (tr W'W + tr WW) / total², and tr WW is at most tr W'W.
        error = np.sqrt(2 * np.square(W.data).sum()) / total
        # Where a few units hold most of the variance, two of them may be neighbours by chance.
        spread = [np.square(x).sum() ** 2 > 6 * np.square(x * x).sum() for x in found.values()]
        z = np.where(spread, (values + 1 / (n - 1)) / error, 0.0)
        return MoranTable(list(found), values, error, z, by_sorting)

    def numberings(self, units: int) -> Iterator[tuple[Hashable, Ints]]:
        """Yield the columns that count the units from 0 or from 1, with each unit's place."""
        if self.unit is None:
            return
        placed = self.unit >= 0
        for name, column in self.data.items():
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
                values, numbers = column.to_numpy()[placed], np.full(units, -1)
                numbers[self.unit[placed]] = values
                start = counts_from(pd.Index(numbers))
                if start in (0, 1) and (numbers[self.unit[placed]] == values).all():
                    yield name, numbers - start

    def _variables(
        self, units: int, id_columns: Collection[Hashable]
    ) -> Iterator[tuple[Hashable, Floats]]:
        """Yield each unit's mean of each variable, centred and scaled, and 0 where it has none."""
        unit = np.arange(units) if self.unit is None else self.unit
        for name in self._names():
            if name in id_columns or (x := self._numbers(name)) is None:
                continue
            known = np.isfinite(x) & (unit >= 0)
            counts = np.bincount(unit[known], minlength=units)
            means = np.bincount(unit[known], x[known], units) / np.maximum(counts, 1)
            seen = means[counts > 0]
            if seen.size and (size := np.ptp(seen)) > 1e-12 * abs(seen).max():
                yield name, np.where(counts > 0, (means - seen.mean()) / size, 0.0)

    def _names(self) -> list[Hashable]:
        if self.columns is not None:
            return list(dict.fromkeys(self.columns))
        return [name for name, dtype in self.data.dtypes.items() if dtype.kind in "biuf"]

    def _numbers(self, name: Hashable) -> Floats | None:
        """Return a column as numbers; for labels, whether a row has the commonest one."""
        try:
            column = plain(find_column(self.data, name))
            if column.dtype.kind in "biuf":
                return column.to_numpy(float, na_value=np.nan)
            codes = pd.factorize(column)[0]
        except (InputError, TypeError):  # the formula's own checks say what is wrong with it
            return None
        return np.where(
            codes < 0, np.nan, codes == np.bincount(codes[codes >= 0], None, 1).argmax()
        )


def closeness(data: pd.DataFrame, W: Sparse, pairings: Sequence[Ints]) -> Floats | None:
    """Say how near the linked rows are under each pairing, or None if the frame cannot tell.

    It is 1 if the weight is on the nearest pairs of rows, and 0 if on pairs like any other.
    """
    n, kinds = W.shape[0], [dtype.name for dtype in data.dtypes]
    if "geometry" not in kinds or len(data) != n or n < _FEWEST_UNITS:
        return None
    shapes, rng = np.asarray(data.iloc[:, kinds.index("geometry")].array), np.random.default_rng(0)
    links = np.arange(W.nnz) if W.nnz <= _PAIRS else rng.integers(W.nnz, size=_PAIRS)
    ends = np.array([np.searchsorted(W.indptr, links, side="right") - 1, W.indices[links]])
    weight = abs(W.data[links])
    # The mean rank of a link's length among all pairs', at best: near-uniform weights show nothing.
    density = W.nnz / (n * (n - 1))
    best = density * np.average((np.arange(len(links)) + 0.5) / len(links), None, -np.sort(-weight))
    first = rng.integers(n, size=_PAIRS)
    any_two = _lengths(shapes, np.array([first, (first + rng.integers(1, n, _PAIRS)) % n]))
    any_two = np.sort(any_two[np.isfinite(any_two)])
    if best > 0.35 or len(any_two) < _PAIRS / 2 or not any_two[len(any_two) // 2]:
        return None
    found = np.zeros(len(pairings))
    for i, positions in enumerate(pairings):
        row = np.full(n + 1, -1)  # the last place takes the rows that have no position
        row[positions] = np.arange(n)
        lengths = _lengths(shapes, row[ends])
        if (known := np.isfinite(lengths) & (row[ends] >= 0).all(axis=0)).any():
            ranks = np.searchsorted(any_two, lengths[known]) / len(any_two)
            found[i] = (0.5 - np.average(ranks, None, weight[known])) / (0.5 - best)
    return found


def _lengths(shapes: np.ndarray, ends: Ints) -> Floats:
    """Return the distances between the centres of pairs of shapes, or NaN for a missing one."""
    import shapely  # it is slow to import, and a frame with geometry has done so

    boxes = shapely.bounds(shapes[ends])
    centres = (boxes[..., :2] + boxes[..., 2:]) / 2
    return np.hypot(*(centres[0] - centres[1]).T)
