"""The runs of a coarse model, as one step gets them and as an answer reports them."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchrel.records.data import Evaluations


@dataclass(frozen=True)
class Agreement:
    """How one output of g compares with the coarse model's. An array counts by its least member.

    Attributes:
        name: The output's name.
        count: The number of runs of g that were compared.
        correlation: Pearson's, or NaN if either model is constant there.
        difference: The median of g minus the coarse model.
        largest: The largest size of that difference.
    """

    name: str
    count: int
    correlation: float
    difference: float
    largest: float


@dataclass(frozen=True)
class CoarseRuns:
    """The runs of a coarse model, and what became of them.

    Attributes:
        told: The runs.
        cost: The cost of one, in runs of g. None if they are runs of an earlier revision of g.
        can_run: Whether the study has the model itself, and so can add to them.
        agreements: How well they agree with the runs of g.
        is_followed: Whether any surrogate of g uses them. None before the first fit.
    """

    told: Evaluations
    cost: float | None
    can_run: bool
    agreements: Sequence[Agreement] = ()
    is_followed: bool | None = None
