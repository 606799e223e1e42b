"""The array types that the layers pass to each other."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = csr_array


def stored_alike(a: Sparse, b: Sparse) -> bool:
    """Say whether two square matrices hold the same entries, in the same order."""
    pairs = (a.indptr, b.indptr), (a.indices, b.indices), (a.data, b.data)
    return a is b or all(np.array_equal(*pair) for pair in pairs)
