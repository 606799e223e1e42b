"""Moran's I of the model's columns under rival pairings of rows and weights.

Scrambled weights show no autocorrelation, so a pairing that alone shows some is the right one.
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
from spldv_py.inputs.weights.ids import counts_from

_MOST_COLUMNS, _MOST_SHOWN = 8, 4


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
