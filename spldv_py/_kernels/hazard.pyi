import numpy as np

from spldv_py.arrays import Floats, Ints

SIZES: tuple[int, int]

def root_rows(distance: Floats, phi: float) -> Floats: ...
def solve_rows(columns: Ints, rows: Floats, x: Floats) -> None: ...

class HazardTarget:
    def __init__(
        self,
        Z: Floats,
        events: Ints,
        site: Ints,
        sites: int,
        cloglog: bool,
        prior_mean: Floats,
        prior_precision: Floats,
        distance: Floats | None,
        sparse: tuple[Ints, Floats, Ints] | None = None,
    ) -> None: ...
    def approximate(
        self, quadratic: Floats, sd: float, phi: float
    ) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats] | None: ...

class HazardChain:
    def __init__(
        self,
        model: HazardTarget,
        quadratics: Floats,
        nodes: Floats,
        pivot: float,
        spacing: float,
        hyper: Floats,
        w: Floats,
        psi: Floats,
        tuning: Floats,
        rng: np.random.Generator,
    ) -> None: ...
    def density(self) -> tuple[float, Floats]: ...
    def advance(self, draws: int, sweeps: int, adapt: bool) -> list[Floats]: ...
