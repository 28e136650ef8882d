"""The answers that users get back, and how they are built from the last step of a study.

Reports, plots and later studies read an answer through the names here: its public attributes, and
the `AnswerRecord` that `record_of` returns.
"""

# This module only gathers names, so it uses none of its imports.
# ruff: noqa: F401

from torchrel import _preload
from torchrel.results.answer import Answer, AnswerRecord, record_of
from torchrel.results.curve import Curve
from torchrel.results.design import Design, DesignSurrogates, margin_result
from torchrel.results.evidence import Evidence
from torchrel.results.lifetime import Lifetime
from torchrel.results.result import Result, WeightedPoints
from torchrel.results.simulation import Simulation
from torchrel.results.surface import Surface
from torchrel.results.tail import Tail
from torchrel.results.verification import Verification
