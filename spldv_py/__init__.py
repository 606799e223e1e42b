"""Spatial models for binary, ordered, censored and count outcomes, panels and adoption times."""

from spldv_py import datasets, simulate
from spldv_py.api.bayes import sbinary_bayes
from spldv_py.api.counts import scount
from spldv_py.api.cross_validation import cross_validate
from spldv_py.api.duration import sduration
from spldv_py.api.gmm import sbinary_gmm
from spldv_py.api.impacts import impacts
from spldv_py.api.instruments import make_instruments
from spldv_py.api.iv import sbinary_iv
from spldv_py.api.lgmm import sbinary_lgmm
from spldv_py.api.multinomial import smultinomial
from spldv_py.api.ordered import sordered
from spldv_py.api.ris import sbinary_ris
from spldv_py.api.selection import sselection
from spldv_py.api.spatial_tests import spatial_tests
from spldv_py.api.system import sbinary_system
from spldv_py.api.tobit import stobit
from spldv_py.api.transition import sbinary_transition
from spldv_py.api.weights import read_weights, stack_weights
from spldv_py.errors import (
    ConvergenceWarning,
    EstimateWarning,
    EstimationError,
    InputError,
    InputWarning,
    SizeError,
    SpldvError,
    SpldvWarning,
)
from spldv_py.inputs.panel.spells import expand_durations
from spldv_py.results.inference.likelihood_ratio import lr_test
from spldv_py.results.pickles import keep_old_names
from spldv_py.results.report.compare import compare_models
from spldv_py.samplers.prior import Prior
from spldv_py.simulate.study import monte_carlo

keep_old_names()

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "EstimateWarning",
    "EstimationError",
    "InputError",
    "InputWarning",
    "Prior",
    "SizeError",
    "SpldvError",
    "SpldvWarning",
    "compare_models",
    "cross_validate",
    "datasets",
    "expand_durations",
    "impacts",
    "lr_test",
    "make_instruments",
    "monte_carlo",
    "read_weights",
    "sbinary_bayes",
    "sbinary_gmm",
    "sbinary_iv",
    "sbinary_lgmm",
    "sbinary_ris",
    "sbinary_system",
    "sbinary_transition",
    "scount",
    "sduration",
    "simulate",
    "smultinomial",
    "sordered",
    "spatial_tests",
    "sselection",
    "stack_weights",
    "stobit",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
