from spldv_py.arrays import Floats

def tilted_moments(
    y: Floats, size: Floats, centre: Floats, precision: Floats, binomial: bool, alpha: float
) -> Floats: ...
