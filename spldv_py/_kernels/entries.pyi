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
def row_squares(
    row_start: Ints,
    in_row: Ints,
    row_data: Floats,
    column_start: Ints,
    in_column: Ints,
    column_data: Floats,
    order: Ints,
    rank: Ints,
    start: Ints,
    row: Ints,
    symmetric: Floats,
    rows: int,
) -> Floats: ...
def product_diagonal(
    start: Ints, row: Ints, symmetric: Floats, lower: Floats, upper: Floats
) -> Floats: ...
