from enum import IntEnum

from spldv_py.arrays import Floats, Ints

class Status(IntEnum):
    DONE = 0
    NOT_POSITIVE = 1
    NO_MEMORY = 2

class Tree:
    def __init__(self, pattern: object) -> None: ...

class Fronts(Tree):
    def factor(
        self, nodes: Ints, entries: Floats, values: Floats, log_pivots: Floats
    ) -> Status: ...
    def invert(self, nodes: Ints, values: Floats, entries: Floats) -> Status: ...

def solve(tree: Tree, values: Floats, x: Floats) -> Status: ...
