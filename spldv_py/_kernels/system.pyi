from typing import Any

import numpy as np

from spldv_py.arrays import Floats

def advance(
    problem: Any, state: Any, rng: np.random.Generator, draws: int, thin: int
) -> tuple[Floats, Floats, float]: ...
