"""Samples with a known truth."""

from spldv_py.simulate.adoption import transition
from spldv_py.simulate.cross_section import binary

__all__ = [
    "binary",
    "transition",
]
