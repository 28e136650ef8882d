"""The runs of a coarse model, as one step gets them and as an answer reports them."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchrel.records.data import Evaluations

# The coarse design has further points, since they find failure modes cheaply: as many as this share
# of a run of g pays for, up to the second number.
_SPENT_ON_DESIGN, _MOST_FURTHER = 0.4, 30


@dataclass(frozen=True)
class Agreement:
    """One output of g beside that of the coarse model. Of an array, the least members are taken.

    Attributes:
        name: The output's name.
        count: The number of runs of g that were compared.
        correlation: Pearson's, or NaN if either model is constant there.
        difference: The median of g less the coarse model.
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
        cost: That of one, in runs of g. None if they are earlier runs that were given as such.
        can_run: Whether the study has the model itself, and so can add to them.
        agreements: How well they agree with the runs of g.
        is_followed: Whether any surrogate of g uses them. None before the first fit.
    """

    told: Evaluations
    cost: float | None
    can_run: bool
    agreements: Sequence[Agreement] = ()
    is_followed: bool | None = None

    def design_size(self, usual: int) -> int:
        """The runs of its initial design, if g alone would have the `usual` number."""
        if not (self.can_run and self.cost):
            return 0
        return usual + min(int(_SPENT_ON_DESIGN / self.cost), _MOST_FURTHER)
