"""Figures of inputs and answers. Each draws on the axes `ax`, or on new ones, and returns them.

They need matplotlib (the extra `plot`), which is imported only when one is called.
"""

from torchrel.plots._charts import convergence, diagnostics, importance
from torchrel.plots._curves import curve, lifetime, tail
from torchrel.plots._design import design
from torchrel.plots._evidence import evidence
from torchrel.plots._inputs import inputs
from torchrel.plots._limit_state import limit_state
from torchrel.plots._profiles import first_passage, profile
from torchrel.plots._surface import surface

__all__ = [
    "convergence",
    "curve",
    "design",
    "diagnostics",
    "evidence",
    "first_passage",
    "importance",
    "inputs",
    "lifetime",
    "limit_state",
    "profile",
    "surface",
    "tail",
]
