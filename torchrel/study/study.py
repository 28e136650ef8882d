"""Ask and tell: a study proposes points, and learns from whatever it is told."""

import os
from typing import Any, Self, TypeVar, Unpack

import torch
from torch import Tensor

from torchrel._base import check_count
from torchrel.inputs import Inputs
from torchrel.questions.probability import Probability
from torchrel.results import Result
from torchrel.study.loop import Loop
from torchrel.study.options import OF_STUDY, Keywords, takes
from torchrel.study.stored import read_existing, rebuild

_S = TypeVar("_S", bound="Study")


class _Omitted:
    """The default of the argument `y`. None cannot be the default, as it marks a failed run."""

    def __repr__(self) -> str:
        return "..."


_OMITTED: Any = _Omitted()


class StudyData(tuple[Tensor, Any]):
    """The pair (X, y), which carries the runs' `gradient` along to the option `data`."""

    gradient: dict[str, Tensor] | None = None


class Study:
    """A reliability analysis in which you run the model.

        study = Study(inputs, seed=0)
        while not study.done:
            X = study.ask()
            study.tell(X, my_model(X))
        print(study.result())

    Args:
        inputs: The random variables and constants.
        method: The surrogate, pool, criterion and stopping rule. None is the default method.
        rtol: The default method stops when the 95 % interval lies within ± `rtol` of Pf.
        batch_size: The points in a round of `analyze`. In a `Study`, `ask(n)` sets the size.
        max_calls: The budget. Failed runs, pending points and earlier data all count.
        system: How several margins combine: "series", "parallel", or a list of cut sets by name.
        noise: The standard deviation of noise in g, "estimate", or None for a g without noise. Pf
            is then that of g's smooth part. With "aleatory" the scatter is real, and counts in Pf.
        gradient: True if the runs come with gradients, so that the initial design is small from the
            start. By default any that are told are used, and with False they are ignored.
        given: What was seen of some outputs in the dict that g returns, which then are no margins.
            A pair (lower, upper), with None for an open end, is a range in which one lay. A
            distribution is a measurement with its error. Pf is conditional on all of them.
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

    @takes(OF_STUDY)
    def __init__(
        self, inputs: Inputs, *, target_beta: float | None = None, **options: Unpack[Keywords]
    ) -> None:
        self._loop: Loop[Any] = Loop(Probability(inputs, target_beta), **options)

    @classmethod
    def load(cls, directory: str | os.PathLike[str], **overrides: Any) -> Self:
        """Resume the study in `directory` with its stored inputs and options.

        Args:
            directory: The folder of a study.
            overrides: Options that replace the stored ones, as in `max_calls=200`. Pass `inputs=`
                or `method=` again if they hold your own code, which is never stored.

        Returns:
            The study, which holds the directory's lock until it is closed.
        """
        overrides["directory"] = directory
        return wrap_loop(cls, rebuild(read_existing(directory), overrides, for_runs_only=True))

    @property
    def inputs(self) -> Inputs:
        """The study's random variables and constants."""
        return self._loop.inputs

    @property
    def pending(self) -> Tensor:
        """The points asked and not yet told, p × d, in physical units."""
        ledger = self._loop.ledger
        return torch.tensor(ledger.array(ledger.pending.values()), device=self._loop.options.device)

    @property
    def data(self) -> tuple[Tensor, Tensor | dict[str, Tensor]]:
        """All evaluations so far, as `tell` and `analyze(data=...)` take them. Nothing is fitted.

        That is X, n × d, and y: n values, or a dict with n rows under each name; NaN if failed.
        Those are tensors, or lists if any run gave a bound. The pair's attribute `gradient` has the
        derivatives in the random inputs by margin, or None.
        """
        data = self._loop.ledger.evaluations(self._loop.options.device)
        pair = StudyData((data.x, data.values))
        pair.gradient = data.gradients_by_margin or None
        return pair

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the stopping rule is met by the present data."""
        return self._loop.done

    def ask(self, n: int = 1) -> Tensor:
        """The next points to run, given the pending ones.

        Args:
            n: The number of points. There are fewer if the budget ends first.

        Returns:
            An n × d tensor in physical units, with columns as in `inputs.names`.
            `inputs.arguments(row)` gives the keywords of g, with each random field as an array.
        """
        check_count("n", n)
        ledger = self._loop.ledger
        if self._loop.unasked < 1:
            raise RuntimeError(
                f"The budget of max_calls={self._loop.options.max_calls} is used up by "
                f"{len(ledger.runs)} told and {len(ledger.pending)} pending points. "
                "Tell those in study.pending (None for a run that is lost), or raise max_calls."
            )
        x = ledger.array(ledger.pending[i] for i in self._loop.ask(n))
        return torch.tensor(x, device=self._loop.options.device)

    def tell(self, X: Any, y: Any = _OMITTED, *, gradient: Any = None) -> None:
        """Record evaluations: any points, asked for or not, in any order.

        Args:
            X: An n × d array, tensor or list; or a DataFrame, a dict of columns or a list of
                dicts, matched by name. Constants may be left out. Without `y`, a DataFrame or the
                path of a CSV or xlsx file that has the values too; rows told before are skipped.
            y: For each point a value, an array, or a dict of those; or a DataFrame or dict
                with n rows under each name. NaN, None or an exception marks a failed run.
                `AtLeast` or `AtMost` may stand in place of any value.
            gradient: The derivatives of `y` in physical units: n × d, or n × m × d for m margins;
                or a dict of columns by input, or of such arrays by margin. NaN means unknown.

        A value for a point that was told before corrects the earlier value or failed run, unless
        `noise` is set. If `X` or `y` is refused, or the disk is full, no point is recorded.
        """
        loop, is_table = self._loop, y is _OMITTED
        rows = loop.read(X, ... if is_table else y, gradient)
        (loop.tell_new if is_table else loop.tell)(rows)
        loop.warn_about(rows, refuse=False, blanks=is_table)
        if (failed := rows.without_value) and loop.options.on_error == "raise":
            raise RuntimeError(
                f"A run failed ({rows.outcomes[failed[0]].error}) and on_error is 'raise'. All "
                "points were recorded."
            )

    def retry_failed(self) -> None:
        """Take all failed runs out of the data and make them pending, once the solver is mended."""
        self._loop.ledger.retry_all()

    def result(self) -> Result:
        """Estimate Pf from the evaluations so far. The study can go on afterwards.

        Returns:
            The result, whose status is "running" until the study is done.
        """
        return self._loop.result()

    def close(self) -> None:
        """Free the directory for other processes. Everything is on disk already."""
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        ledger, directory = self._loop.ledger, self._loop.directory
        place = "" if directory is None else f", in {directory}"
        return f"<Study: {len(ledger.runs)} told, {len(ledger.pending)} pending{place}>"


def wrap_loop(cls: type[_S], loop: Loop[Any]) -> _S:
    """Make a `Study` for a loop that is open already, whatever its question.

    Args:
        cls: `Study`, or a subclass of it.
        loop: The loop.

    Returns:
        The study.
    """
    study = cls.__new__(cls)
    study._loop = loop
    return study
