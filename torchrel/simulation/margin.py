"""Calls a cheap g on many points at a time, and reduces what it gives to one margin a point."""

import math
import os
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrel._base import block_size
from torchrel._base.arrays import to_array, to_tensor
from torchrel.evaluation.driver.failures import Attempt
from torchrel.evaluation.driver.model import Model
from torchrel.evaluation.solver.external import ExternalSolver
from torchrel.evaluation.workers.worker import attempt
from torchrel.inputs import Bounds, Inputs
from torchrel.records.bounds import extent
from torchrel.records.margins import Margins
from torchrel.records.outcomes import Outcome
from torchrel.study.options import Options

# As in a study, g gets no coordinate beyond this. The probability out there is 1e-17.
REACH = 8.5
# The first call has this many points. They show g's margins and their scales, or a broken g.
_TRIAL = 32
# On a CPU, a later call has as many points as keep its inputs and its margins to this many numbers.
_BLOCK_NUMBERS = 2**20
# A margin whose scatter is a smaller fraction of its size is taken to be constant.
_ROUNDING = 1e-12


class SystemMargin:
    """The user's g as one margin in standard normal space, which is ≤ 0 where the system fails.

    Attributes:
        n_calls: The number of points so far. One that g is given again still counts once.
        n_failed: How many of them gave no value.
        first_error: Why the first of those gave none.
    """

    def __init__(self, g: Any, inputs: Inputs, bounds: Bounds | None, options: Options) -> None:
        if isinstance(g, ExternalSolver):
            raise TypeError(
                "simulate calls g tens of thousands of times, and keeps no run. For an "
                "ExternalSolver, use analyze, and verify for an independent check."
            )
        self._model = Model(g, inputs, options.vectorized)
        self._inputs, self._bounds, self._options = inputs, bounds, options
        self.n_calls = self.n_failed = 0
        self.first_error: Attempt | None = None
        self._margins: Margins | None = None

    def __call__(self, u: Tensor) -> Tensor:
        """Return the margin at each of N × k points, or NaN where the run leaves its sign open."""
        x = u.to(self._options.device).clamp(-REACH, REACH)
        x = self._inputs.to_physical(x if self._bounds is None else self._bounds.project(x))
        self.n_calls += len(x)
        parts = []
        if self._margins is None:
            parts, x = [self._trial(x[:_TRIAL])], x[_TRIAL:]
        rows = max(block_size(_BLOCK_NUMBERS, x) // max(x.shape[1], len(self._factors)), _TRIAL)
        parts += [self._block(block) for block in x.split(rows) if len(block)]
        return torch.cat(parts).to(u.device)

    def _trial(self, x: Tensor) -> Tensor:
        """Evaluate the first points, and learn from them how to read g's output."""
        outcomes = self._outcomes(x, self._call(x))
        if not (good := [k for k, each in enumerate(outcomes) if each.error is None]):
            assert self.first_error
            raise self.first_error.error(f"its first {len(x)} runs all failed")
        self._margins, self._controls = outcomes[good[0]].margins, x[good]
        assert self._margins
        self._margins.check_combined(self._options.system)
        self._cut_sets = self._margins.cut_sets(self._options.system)
        # The margins are scaled to equal spreads, or the search would follow only the one with the
        # smallest numbers. They are only scaled up: AtLeast(0) is a tiny positive number, which
        # scaling down could round to zero.
        values = np.array([outcomes[k].arranged(self._margins).values for k in good])
        spread = np.median(np.abs(values - np.median(values, 0)), 0)
        varies = spread > _ROUNDING * np.abs(values).max(0)
        factors = np.divide(spread.max(), spread, out=np.ones_like(spread), where=varies)
        self._factors = to_tensor(factors, x)
        return self._judged(outcomes, x)

    def _block(self, x: Tensor) -> Tensor:
        output = self._call(x)
        if (table := self._plain_table(output, x)) is None:
            outcomes = self._outcomes(x, output)
            self._check_for_outage(outcomes[-1])
            return self._judged(outcomes, x)
        has_value = table.isfinite().all(1)
        if lost := len(x) - int(has_value.sum()):
            row = to_array(~has_value).argmax()
            self._note_error(x[row], Outcome(error="it gave NaN or infinity"), None)
            self.n_failed += lost
        return torch.where(has_value, self._combined(table), self._if_failed)

    def _call(self, x: Tensor) -> Any:
        """What a vectorized g returns or raises. Any other g is called later, point by point."""
        return _output(partial(self._model.g, x.clone())) if self._model.vectorized else None

    def _plain_table(self, output: Any, x: Tensor) -> Tensor | None:
        """The n × m margins on the device, if `output` is plain arrays as in the first call."""
        assert self._margins
        names = [each.name for each in self._margins.outputs]
        is_dict = isinstance(output, dict) and [*output] == names
        parts: list[Any] = [*output.values()] if is_dict else [output]
        if not all(type(p) in (Tensor, np.ndarray) and p.shape[:1] == x.shape[:1] for p in parts):
            return None
        if any(isinstance(p, np.ndarray) and p.dtype.kind not in "fi" for p in parts):
            return None
        parts = [p.detach() if isinstance(p, Tensor) else to_tensor(p.copy(), x) for p in parts]
        columns = [part.to(x).reshape(len(x), -1) for part in parts]
        table = torch.cat(columns, 1) if len(columns) > 1 else columns[0]
        return table if table.shape[1] == len(self._margins) else None

    def _outcomes(self, x: Tensor, output: Any) -> list[Outcome]:
        """Read any `output` of `_call` run by run, as a study does."""
        if not self._model.vectorized:
            outcomes = []
            for k, row in enumerate(to_array(x)[:, None]):
                output = _output(self._model.bind(row, x.device))
                outcomes += self._model.read(output, row)
                if outcomes[-1].error is not None:
                    self._note_error(x[k], outcomes[-1], output)
            return outcomes
        if isinstance(output, BaseException) and len(x) > 1:
            # One point can make g raise for a whole batch, so that is halved until it is found.
            return [each for half in x.chunk(2) for each in self._outcomes(half, self._call(half))]
        outcomes = self._model.read(output, to_array(x))
        for k in (k for k, each in enumerate(outcomes) if each.error is not None):
            self._note_error(x[k], outcomes[k], output)
        return outcomes

    def _note_error(self, x: Tensor, outcome: Outcome, output: Any) -> None:
        if self.first_error is None:
            point = dict(zip(self._inputs.names, x.tolist(), strict=True))
            exception = output if isinstance(output, BaseException) else None
            self.first_error = Attempt(point, outcome, 0.0, exception)
        if self._options.on_error == "raise":
            raise self.first_error.error("on_error is 'raise'")

    def _check_for_outage(self, last: Outcome) -> None:
        """If a batch ended in a failed run, make sure that g still works where it did at first."""
        x = self._controls
        if last.error and all(each.error for each in self._outcomes(x, self._call(x))):
            raise RuntimeError(
                f"g now fails at points where it succeeded before ({last.error}). The fault is "
                "then in g or its surroundings, and not in those points."
            )

    def _judged(self, outcomes: list[Outcome], like: Tensor) -> Tensor:
        """The system's margin in each of the runs, which may have failed or have given bounds."""
        good = [k for k, each in enumerate(outcomes) if each.error is None]
        margins = np.full(len(outcomes), self._if_failed)
        self.n_failed += len(outcomes) - len(good)
        if arranged := [outcomes[k].arranged(self._margins) for k in good]:
            ends = np.array([extent(each.values, each.kinds) for each in arranged])
            least, most = (to_array(self._combined(to_tensor(ends[:, k], like))) for k in (0, 1))
            margins[good] = np.select([most <= 0, least > 0], [most, least], math.nan)
        return to_tensor(margins, like)

    def _combined(self, table: Tensor) -> Tensor:
        """The margin of the system, from n × m margins: that of its weakest cut set."""
        scaled = table * self._factors
        cuts = (
            reduce(torch.maximum, (scaled[:, each.start : each.stop].amin(1) for each in members))
            for members in self._cut_sets
        )
        return reduce(torch.minimum, cuts)

    @property
    def _if_failed(self) -> float:
        return -math.inf if self._options.on_error == "failure" else math.nan


def _output(call: Callable[[], Any]) -> Any:
    return attempt(call, os.getpid())[0]
