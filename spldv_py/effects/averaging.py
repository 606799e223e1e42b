"""Which rows an effect is averaged over: all, each group, or none."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spldv_py.arrays import Floats, Sparse
from spldv_py.errors import InputError, listing
from spldv_py.inputs.bundle import Inputs, find_column


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups of ``by=``. Without it there is one group, and ``labels`` is None."""

    labels: pd.Index | None = None
    shares: Sparse | None = None

    @classmethod
    def of(cls, inputs: Inputs, by: object) -> "Groups":
        """Group the observations by a column of the data, in the order of its sorted values."""
        if by is None:
            return cls()
        if not isinstance(by, str):
            raise InputError(f"by is a {type(by).__name__}. Give the name of one column.")
        codes, labels = pd.factorize(find_column(inputs.data, by).iloc[inputs.rows], sort=True)
        if (codes < 0).any():
            raise InputError(
                f"The column {by!r} is missing in rows {listing(inputs.index[codes < 0])}. "
                "Give those rows a group of their own, and fit again."
            )
        shares = csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
        return cls(pd.Index(labels, name=by), shares)

    def mean(self, values: Floats) -> Floats:
        """Average (draws, n) values within each group."""
        if self.shares is None:
            return values.mean(axis=1, keepdims=True)
        return (self.shares @ values.T).T

    def index(self, rows: pd.Index) -> pd.Index:
        """Label a table that has, for each of ``rows``, one row per group."""
        if self.labels is None:
            return rows
        repeated = rows.repeat(len(self.labels))
        levels = [repeated.get_level_values(level) for level in range(rows.nlevels)]
        groups = self.labels.take(np.tile(np.arange(len(self.labels)), len(rows)))
        return pd.MultiIndex.from_arrays([*levels, groups])
