from enum import IntEnum

from spldv_py.arrays import Floats, Ints

class Status(IntEnum):
    DONE = 0
    NOT_POSITIVE = 1
    NO_MEMORY = 2

class TreePass:
    downward: bool
    status: Status
    def run(self, nodes: Ints) -> None: ...
    def plan(self, s: int) -> list[int]: ...
    def run_part(self, s: int, stage: int, part: int) -> None: ...

class Factorisation(TreePass):
    def __init__(
        self, pattern: object, entries: Floats, values: Floats, log_pivots: Floats
    ) -> None: ...

class Inversion(TreePass):
    def __init__(self, pattern: object, values: Floats, entries: Floats) -> None: ...

class DenseInversion(TreePass):
    def __init__(
        self, pattern: object, values: Floats, diagonal: Floats, entries: Floats | None
    ) -> None: ...

class ForwardSolve(TreePass):
    def __init__(self, pattern: object, values: Floats, b: Floats, x: Floats) -> None: ...

class BackwardSolve(TreePass):
    def __init__(self, pattern: object, values: Floats, x: Floats) -> None: ...

class LUPivots(TreePass):
    def __init__(self, pattern: object, lower: Floats, upper: Floats, pivots: Floats) -> None: ...
