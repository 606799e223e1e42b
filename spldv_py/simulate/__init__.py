"""Samples with a known truth."""

from spldv_py.simulate.adoption import transition
from spldv_py.simulate.cross_section import binary
from spldv_py.simulate.equations import system
from spldv_py.simulate.hazard import duration
from spldv_py.simulate.unit_effects import panel

__all__ = [
    "binary",
    "duration",
    "panel",
    "system",
    "transition",
]
