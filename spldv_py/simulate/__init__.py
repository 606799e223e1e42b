"""Samples with a known truth."""

from spldv_py.simulate.adoption import transition
from spldv_py.simulate.equations import system
from spldv_py.simulate.hazard import duration
from spldv_py.simulate.rates import counts
from spldv_py.simulate.single import binary, censored, ordered, panel
from spldv_py.simulate.stacked import multinomial, selection

__all__ = [
    "binary",
    "censored",
    "counts",
    "duration",
    "multinomial",
    "ordered",
    "panel",
    "selection",
    "system",
    "transition",
]
