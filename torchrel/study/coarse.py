"""The option `coarse`: a cheaper model of the same thing, or the runs of an earlier revision."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchrel._base import is_real
from torchrel.learning.method import Method
from torchrel.models.selection.choice import AutoKriging
from torchrel.stopping.interval_stop import IntervalStop


@dataclass(frozen=True)
class Coarse:
    """A cheaper model of what g computes, such as a coarser mesh or a formula.

    A study runs it whenever that reduces the uncertainty of Pf more for its cost than a run of g
    would, and learns how the two differ. Pf is still that of g, so a poor coarse model wastes runs
    but does not bias the answer.

    Args:
        model: A function or an `ExternalSolver`, which is called as g is. It gets only the inputs
            that it names, so it may take fewer. It should return its margins under g's names.
        cost: The cost of one of its runs, in runs of g: 0.02 if it is 50 times as fast.
    """

    model: Callable[..., Any]
    _: KW_ONLY
    cost: float

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise TypeError(
                f"Coarse takes a function or an ExternalSolver, not {type(self.model).__name__}. "
                "Earlier runs need no Coarse: pass them as coarse= themselves."
            )
        if not is_real(self.cost):
            raise TypeError(f"cost must be a number of runs of g, as 0.02, not {self.cost!r}.")
        if not 0 < self.cost < 1:
            raise ValueError(
                "cost is that of one coarse run in runs of g, and must lie between 0 and 1: 0.02 "
                f"for a model that is 50 times as fast, or 1e-6 for a formula. Got {self.cost}."
            )
        object.__setattr__(self, "cost", float(self.cost))


def obstacle(options: Any, has_gradients: bool) -> str | None:
    """Say why a study cannot learn from a coarse model.

    Args:
        options: The study's options.
        has_gradients: Whether any of its runs of g has a gradient.

    Returns:
        The reason and its cure, or None if it can.
    """
    if options.given:
        return "given= cannot be combined with coarse=. Leave out the coarse model."
    method = options.method or Method()
    surrogate, stopping = method.surrogate, method.stopping
    if not (isinstance(surrogate, AutoKriging) and isinstance(stopping, IntervalStop)):
        return (
            "A coarse model needs AutoKriging, which finds out whether it helps, and IntervalStop, "
            "which checks the answer by runs of g. Leave out method= or coarse=."
        )
    if options.noise == "aleatory":
        return (
            "A coarse model cannot be used with noise='aleatory': most runs then go to measuring "
            "the scatter of g, which only g can show. Leave out coarse=."
        )
    if options.gradient or (has_gradients and options.gradient is None):
        return (
            "A study learns from gradients or from a coarse model, but not from both. Leave out "
            "coarse=, or pass gradient=False and let g return its value alone."
        )
    return None
