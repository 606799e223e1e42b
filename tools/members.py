"""The members of each kind of fit, for the API page."""

from benchmarks.tables import markdown
from spldv_py.results.fits.bayes_probit import BayesProbitFit
from spldv_py.results.fits.duration import DurationFit
from spldv_py.results.fits.gmm import GMMFit, LGMMFit
from spldv_py.results.fits.likelihood import LikelihoodFit
from spldv_py.results.fits.system import SystemFit

FITS = {
    "`sbinary_ris` and the other likelihoods": LikelihoodFit,
    "`sbinary_gmm`": GMMFit,
    "`sbinary_lgmm`": LGMMFit,
    "`sbinary_bayes`": BayesProbitFit,
    "`sbinary_system`": SystemFit,
    "`sduration`": DurationFit,
}


def table() -> str:
    """Tabulate the members that all fits have, and those that each kind adds."""
    members = {maker: {x for x in dir(fit) if x[0] != "_"} for maker, fit in FITS.items()}
    shared = set.intersection(*members.values())
    rows = {"every estimator": shared} | {maker: own - shared for maker, own in members.items()}
    cells = [[maker, ", ".join(f"`{x}`" for x in sorted(own))] for maker, own in rows.items()]
    return markdown(["a fit of", "has"], cells, labels=2)
