"""Spatial models for binary outcomes and adoption times."""

from spldv_py import datasets, simulate
from spldv_py.errors import ConvergenceWarning, InputError, SpldvError, SpldvWarning
from spldv_py.inputs.durations import expand_durations
from spldv_py.inputs.weights import read_weights

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "SpldvError",
    "SpldvWarning",
    "datasets",
    "expand_durations",
    "read_weights",
    "simulate",
]
