from spldv_py.arrays import Floats

def moments(
    y: Floats, X: Floats, coef: Floats, H: Floats, logit: bool
) -> tuple[Floats, Floats, Floats]: ...
