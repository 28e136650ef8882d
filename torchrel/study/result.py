"""The outcome of an analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from botorch.models.model import Model
from torch import Tensor

from torchrel.inputs import Inputs
from torchrel.moments.outlook import Outlook
from torchrel.moments.systems import System
from torchrel.study.data import Evaluations
from torchrel.study.estimate import Estimate, reliability_index
from torchrel.study.margins import Margin


class ReliabilityWarning(UserWarning):
    """A result needs a second look. The same text is in `Result.notes`."""


@dataclass(frozen=True)
class Iteration:
    """The estimate after `n_calls` calls."""

    n_calls: int
    pf: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Pool:
    """Weighted points: Pf is the sum of `weights` (N) over the rows of `x` (N × d) that fail."""

    x: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Basis:
    """What a result rests on, from which it can be explained without further calls.

    The outlook has one margin more than g if there is a region where runs fail. `system` is that
    of g's own margins.
    """

    outlook: Outlook
    system: System
    margins: list[Margin]
    data: Evaluations
    on_error: str


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The failure probability, how far it can be trusted, and what it rests on.

    Attributes:
        pf: The failure probability; NaN before the initial design is complete.
        interval: Its 95 % interval, for the surrogate's error and the sampling error together.
        status: "converged", "max_calls", "no_failure_found", "undecided" (a region of failed runs
            matters), "pool_too_small", or "running".
        n_calls: All evaluations, with earlier data and failed runs.
        n_failed: The runs that gave no value.
        X: The evaluated points, n × d, in physical units.
        y: Their values: n, or n × m for a system. NaN where a run failed.
        history: The estimate after the initial design and after each later round.
        model: The BoTorch model, or a dict of them for a system. It takes points of standard
            normal space, and has the sign of g but perhaps a warp of its value.
        surrogate: Its form, in words.
        pool: The weighted points that `pf` was summed over, in physical units.
        components: For a system, each margin's own `pf`, `beta` and `interval`.
        notes: What else there is to know, with what can be done about it.
        inputs: The random variables.
        seed: The seed that repeats this run.
    """

    pf: float
    interval: tuple[float, float]
    status: str
    n_calls: int
    n_failed: int
    X: Tensor
    y: Tensor
    history: tuple[Iteration, ...]
    model: Model | Mapping[str, Model] | None
    surrogate: str
    pool: Pool
    components: Mapping[str, Estimate]
    notes: tuple[str, ...]
    inputs: Inputs
    seed: int
    _basis: Basis | None = field(repr=False)

    @property
    def beta(self) -> float:
        """The reliability index, −Φ⁻¹(pf)."""
        return reliability_index(self.pf)

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met."""
        return self.status == "converged"

    @property
    def n_iterations(self) -> int:
        """The rounds of evaluation after the initial design."""
        return max(len(self.history) - 1, 0)

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Pf {self.pf:.4g} [{low:.4g}, {high:.4g}], {self.n_calls} calls, {self.status}"
