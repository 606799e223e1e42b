from collections.abc import Sequence

from spldv_py.arrays import Floats, Ints

PAIRS_PER_BLOCK: int
SUMS_HEAD: int

class Layout:
    units: int
    size: int
    groups: int
    largest: int
    def __init__(
        self, first: Ints, row_start: Ints, rows: Ints, value_start: Ints, hubs: Sequence[Ints] = ()
    ) -> None: ...
    @property
    def diagonal(self) -> Ints: ...

class Recursion:
    layout: Layout
    def __init__(
        self,
        layout: Layout,
        values: Floats,
        value_slopes: Floats,
        units: Floats,
        offset_slopes: Floats,
        margin_slopes: Floats,
        width_slopes: Floats,
        moving: Ints,
        factor_slopes: Floats,
    ) -> None: ...
    @property
    def shape(self) -> tuple[int, int]: ...
    def weigh(
        self, uniforms: Floats, pairs: int, work: Floats, out: Floats, level: int = 2
    ) -> None: ...
    def average(
        self, uniforms: Floats, pairs: int, work: Floats, out: Floats, level: int = 2
    ) -> None: ...
