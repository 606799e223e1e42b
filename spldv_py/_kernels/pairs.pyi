from spldv_py.arrays import Floats, Ints

def pair_terms(
    start: Ints, row: Ints, covariances: Floats, third: Floats, fourth: Floats
) -> tuple[float, float, Floats, Floats]: ...
