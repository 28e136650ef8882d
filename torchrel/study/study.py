"""Ask and tell: a study proposes points, and learns from whatever it is told."""

import os
from typing import Any, Self

import torch
from torch import Tensor

from torchrel._base.checks import check_count
from torchrel.inputs import Inputs
from torchrel.learning.method import Method
from torchrel.questions.probability import Probability
from torchrel.results.result import Result
from torchrel.study.bounds import GivenBounds
from torchrel.study.loop import Loop
from torchrel.study.opening import open_loop
from torchrel.study.options import Noise, OnError, System
from torchrel.study.rows import OMITTED, values_of
from torchrel.study.stored import read_existing, stored_arguments


class Study:
    """A reliability analysis in which you run the model.

        study = Study(inputs, seed=0)
        while not study.done:
            X = study.ask()
            study.tell(X, my_model(X))
        print(study.result())

    Args:
        inputs: The random variables.
        method: The surrogate, pool, criterion and stopping rule. None is the default method.
        rtol: The default method stops when the 95 % interval lies within ± `rtol` of Pf.
        batch_size: The points in a round of `analyze`. By hand, `ask(n)` sets the size.
        max_calls: The budget. Failed runs, pending points and earlier data all count.
        system: How several margins combine: "series", "parallel", or a list of cut sets by name.
        noise: The standard deviation of noise in g, "estimate", or None for a g without noise.
        on_error: What a failed run means. "skip" learns nothing from it and avoids its spot,
            "failure" counts its region as failed, and "raise" records it and raises.
        directory: Where every point and value is kept. A study that is there already is resumed,
            with the options of this call.
        seed: None takes the seed stored in `directory`, or draws one.
        device: Where the numerics run; the CPU by default.
        bounds: For some inputs (lower, upper), with None for an open end. No point is asked
            outside them. The distributions stay as they are.
        target_beta: A reliability index to be met. The study also stops once its interval lies
            well clear of it, and the result's `meets_target` says on which side.
    """

    def __init__(
        self,
        inputs: Inputs,
        *,
        method: Method | None = None,
        rtol: float = 0.05,
        batch_size: int = 1,
        max_calls: int = 1000,
        system: System = None,
        noise: Noise = None,
        on_error: OnError = "skip",
        directory: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        bounds: GivenBounds = None,
        target_beta: float | None = None,
    ) -> None:
        self._loop = open_loop(
            Probability(inputs, target_beta),
            method=method,
            rtol=rtol,
            batch_size=batch_size,
            max_calls=max_calls,
            system=system,
            noise=noise,
            on_error=on_error,
            directory=directory,
            seed=seed,
            device=device,
            bounds=bounds,
        )

    @classmethod
    def load(cls, directory: str | os.PathLike[str], **overrides: Any) -> Self:
        """Resume the study in `directory` with its stored inputs and options.

        Keywords replace options from now on, as in `Study.load(path, max_calls=200)`. Pass
        `inputs=` or `method=` again if they hold your own code, which is never stored.
        """
        question, options = stored_arguments(read_existing(directory), overrides)
        return cls._around(open_loop(question, directory=directory, **options))

    @classmethod
    def _around(cls, loop: Loop[Any]) -> Self:
        study = cls.__new__(cls)
        study._loop = loop
        return study

    @property
    def inputs(self) -> Inputs:
        return self._loop.inputs

    @property
    def pending(self) -> Tensor:
        """The points asked and not yet told, p × d, in physical units."""
        ledger = self._loop.ledger
        return torch.tensor(ledger.array(ledger.pending.values()), device=self._loop.device)

    @property
    def data(self) -> tuple[Tensor, Tensor | dict[str, Tensor]]:
        """All that was told, as `tell` and `analyze(data=...)` take it. Nothing is fitted.

        That is X, n × d, and y: n values, or a dict with n rows under each name; NaN if failed.
        """
        data = self._loop.ledger.evaluations(self._loop.device)
        return data.x, values_of(data)

    @property
    def done(self) -> bool:
        """Whether the stopping rule is met or the budget is spent. More data can undo the first."""
        return self._loop.done

    def ask(self, n: int = 1) -> Tensor:
        """The next points to run, given the pending ones: n × d, in physical units.

        Columns follow `inputs.names`, and `inputs.arguments(row)` gives the keywords of g, with
        each random field as an array. There are fewer than `n` rows if the budget ends first.
        """
        check_count("n", n)
        ledger = self._loop.ledger
        if self._loop.unasked < 1:
            raise RuntimeError(
                f"The budget of max_calls={self._loop.options.max_calls} is used up by "
                f"{len(ledger.runs)} told and {len(ledger.pending)} pending points. "
                "Tell those in study.pending (None for a run that is lost), or raise max_calls."
            )
        ids = self._loop.ask(n)
        return self.pending[-len(ids) :]

    def tell(self, X: Any, y: Any = OMITTED) -> None:
        """Record evaluations: any points, asked for or not, in any order.

        Args:
            X: An n × d array, tensor or list; or a DataFrame, a dict of columns or a list of
                dicts, matched by name. Constants may be left out. Without `y`, a DataFrame or the
                path of a CSV or xlsx file that has the values too; rows told before are skipped.
            y: For each point a value, an array, or a dict of those; or a DataFrame or dict
                with n rows under each name. NaN, None or an exception marks a failed run.

        If `X` or `y` is refused, or the disk is full, none of the points is recorded.
        """
        rows = self._loop.read(X, y)
        self._loop.tell(rows, skip_known=y is OMITTED, given=False)
        self._loop.doubt(rows, refuse=False, blanks=y is OMITTED)
        errors = [outcome.error for outcome in rows.outcomes if outcome.error is not None]
        if errors and self._loop.options.on_error == "raise":
            raise RuntimeError(
                f"A run failed ({errors[0]}) and on_error is 'raise'. All points were recorded."
            )

    def retry_failed(self) -> None:
        """Take all failed runs out of the data and make them pending, once the solver is mended."""
        self._loop.ledger.retry_all()

    def result(self) -> Result:
        """The estimate from all that was told so far. The study can go on afterwards."""
        return self._loop.result()

    def close(self) -> None:
        """Free the directory for other processes. Everything is on disk already."""
        if self._loop.ledger.journal is not None:
            self._loop.ledger.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        ledger, directory = self._loop.ledger, self._loop.directory
        place = "" if directory is None else f", in {directory}"
        return f"<Study: {len(ledger.runs)} told, {len(ledger.pending)} pending{place}>"
