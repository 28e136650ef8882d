"""The answers that users get back, and how they are built from the last step of a study.

Reports, plots and later studies read an answer through the names here: its public attributes, and
the `AnswerRecord` that `record_of` returns.
"""

from torchrel.results.answer import Answer, record_of
from torchrel.results.curve import Curve
from torchrel.results.design import Design
from torchrel.results.result import Result
from torchrel.results.tail import Tail
from torchrel.results.verification import Verification

__all__ = ["Answer", "Curve", "Design", "Result", "Tail", "Verification", "record_of"]
