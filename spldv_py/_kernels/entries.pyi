from spldv_py.arrays import Floats, Ints

def gather_entries(
    indptr: Ints, indices: Ints, data: Floats, order: Ints, rank: Ints, start: Ints, row: Ints
) -> Floats: ...
def gather_dense(matrix: Floats, order: Ints, start: Ints, row: Ints) -> Floats: ...
def gather_product(
    left_start: Ints,
    left: Ints,
    left_data: Floats,
    right_start: Ints,
    right: Ints,
    right_data: Floats,
    order: Ints,
    rank: Ints,
    start: Ints,
    row: Ints,
) -> Floats: ...
def combine(a: float, x: Floats, y: Floats, b: float, z: Floats) -> Floats: ...
def product_diagonal(
    start: Ints, row: Ints, symmetric: Floats, lower: Floats, upper: Floats
) -> Floats: ...
