"""What the coarse model's surrogates hand from one step to the next."""

from torchrel._base import State
from torchrel.models.calibrated.margins import MarginState


class CoarseState(State, frozen=True):
    """Coarse runs are identified by their row numbers."""

    count: int
    """The number of coarse runs that the step saw."""
    fitted: tuple[int, ...]
    """The runs that they are fitted to."""
    first: int
    """How many of those the first fit had. They fix the scale of each margin."""
    columns: tuple[int, ...]
    """The margins that have a surrogate."""
    margins: tuple[MarginState, ...] = ()
