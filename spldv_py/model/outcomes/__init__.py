"""How the response y follows from its latent value y*, with one file for each family."""

from spldv_py.model.outcomes.base import Outcome
from spldv_py.model.outcomes.binary import BINARY, Binary
from spldv_py.model.outcomes.censored import Censored
from spldv_py.model.outcomes.counts import Binomial, Counts, NegativeBinomial, Poisson
from spldv_py.model.outcomes.ordered import Ordered

__all__ = [
    "BINARY",
    "Binary",
    "Binomial",
    "Censored",
    "Counts",
    "NegativeBinomial",
    "Ordered",
    "Outcome",
    "Poisson",
]
