"""A part of the map, on which a pilot fit can start a large search near its end."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from spldv_py.arrays import Bools, Ints, Sparse


def compact_tenth(W: Sparse) -> Bools:
    """Mark a tenth of the units, chosen so that few of their links lead to the others."""
    chosen, wanted = np.zeros(W.shape[0], bool), W.shape[0] // 10
    reached: Ints = breadth_first_order(W, 0, directed=False, return_predecessors=False)
    if len(reached) < wanted:
        reached = np.argsort(connected_components(W, connection="weak")[1], kind="stable")
    chosen[reached[:wanted]] = True
    return chosen
