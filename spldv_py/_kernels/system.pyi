from typing import Any

import numpy as np

from spldv_py.arrays import Floats, Ints

def colour_columns(columns: Any) -> Ints: ...
def advance(
    problem: Any, state: Any, rng: np.random.Generator, draws: int, thin: int
) -> tuple[Floats, Floats, float]: ...
