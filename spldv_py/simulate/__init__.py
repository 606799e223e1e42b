"""Samples with a known truth."""

from spldv_py.simulate.adoption import duration, transition
from spldv_py.simulate.equations import system
from spldv_py.simulate.single import binary, censored, counts, ordered, panel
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
