"""The ask/tell loop: a study proposes points, and learns from whatever it is told."""

import json
import os
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchrel.inputs import Inputs, spec
from torchrel.inputs.checks import check_count
from torchrel.learning.learner import Learner
from torchrel.learning.method import Method, restore_method
from torchrel.learning.step import Step
from torchrel.records import journal
from torchrel.records.checkpoint import Checkpoint, Digests, digest
from torchrel.records.ledger import Ledger
from torchrel.records.outcomes import read_outcomes
from torchrel.records.points import Space, check_aligned
from torchrel.results.result import Result
from torchrel.study.options import Noise, OnError, Options, System, choose_device, choose_seed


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
    """

    # Fits and explanations take gradients, which no tensor made in inference mode can be part of.
    @torch.inference_mode(False)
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
    ) -> None:
        check_inputs(inputs)
        self._directory = None if directory is None else journal.locate(directory)
        stored = None if self._directory is None else _read(self._directory, inputs)
        seed = choose_seed(stored.options.get("seed") if stored and seed is None else seed)
        self._options = Options(method, rtol, batch_size, max_calls, system, noise, on_error, seed)
        self._device = choose_device(device)
        self._learner = Learner(
            inputs,
            method=method,
            rtol=rtol,
            noise=noise,
            system=system,
            on_error=on_error,
            seed=seed,
            device=self._device,
        )
        self._ledger = Ledger(Space(inputs))
        self._checkpoint = Checkpoint()
        self._latest: tuple[int, Step] | None = None  # With the revision that it saw.
        # Memory carries over to another rtol, budget or device, but not to other numerics.
        described = self._options.describe()
        shaping = ("method", "system", "noise", "on_error", "seed")
        self._digests = Digests([described[name] for name in shaping])
        if self._directory is not None:
            self._open(self._directory, described)

    @classmethod
    def load(cls, directory: str | os.PathLike[str], **overrides: Any) -> Self:
        """Resume the study in `directory` with its stored inputs and options.

        Keywords replace options from now on, as in `Study.load(path, max_calls=200)`. Pass
        `inputs=` or `method=` again if they hold your own code, which is never stored.
        """
        stored = journal.read(journal.locate(directory))
        if stored is None:
            raise FileNotFoundError(
                f"There is no study in {directory}: its {journal.FILE_NAME} is missing or empty. "
                "Start one with Study(inputs, directory=...)."
            )
        known = {field.name for field in fields(Options)}
        options = {name: value for name, value in stored.options.items() if name in known}
        if "method" not in overrides and "method" in options:
            options["method"] = restore_method(options["method"])
        if "inputs" not in overrides:
            options["inputs"] = spec.restore(stored.header["inputs"])
        return cls(directory=directory, **options | overrides)

    @property
    def inputs(self) -> Inputs:
        return self._ledger.space.inputs

    @property
    def pending(self) -> Tensor:
        """The points asked and not yet told, p × d, in physical units."""
        return torch.tensor(self._ledger.array(self._ledger.pending.values()), device=self._device)

    @property
    def data(self) -> tuple[Tensor, Tensor | dict[str, Tensor]]:
        """All that was told, as `tell` and `analyze(data=...)` take it. Nothing is fitted.

        That is X, n × d, and y: n values, or a dict of them for named margins; NaN if failed.
        """
        data = self._ledger.evaluations(self._device)
        columns = dict(zip(data.margins, data.y.unbind(dim=1), strict=True))
        return data.x, columns["g"] if data.margins == ("g",) else columns

    @property
    def done(self) -> bool:
        """Whether the stopping rule is met or the budget is spent. More data can undo the first."""
        return self._spent or self._assess().status != "running"

    def ask(self, n: int = 1) -> Tensor:
        """The next points to run, given the pending ones: n × d, in physical units.

        Columns follow `inputs.names`. There are fewer than `n` rows if the budget ends first.
        """
        check_count("n", n)
        if self._unasked < 1:
            raise RuntimeError(
                f"The budget of max_calls={self._options.max_calls} is used up by "
                f"{len(self._ledger.runs)} told and {len(self._ledger.pending)} pending points. "
                "Tell those in study.pending (None for a run that is lost), or raise max_calls."
            )
        ids = self._ask(n)
        return self.pending[-len(ids) :]

    def tell(self, X: Any, y: Any) -> None:
        """Record evaluations: any points, asked for or not, in any order.

        Args:
            X: An n × d array, tensor or list; or a DataFrame, a dict of columns or a list of
                dicts, matched by name. Constants may be left out.
            y: For each point a value, or a vector or dict of margins; or a DataFrame or dict
                with a column for each margin. NaN, None or an exception marks a failed run.

        If `X` or `y` is refused, or the disk is full, none of the points is recorded.
        """
        errors = self._tell(X, y, skip_known=False)
        if errors and self._options.on_error == "raise":
            raise RuntimeError(
                f"A run failed ({errors[0]}) and on_error is 'raise'. All points were recorded."
            )

    @torch.inference_mode(False)
    def result(self) -> Result:
        """The estimate from all that was told so far. The study can go on afterwards."""
        step = self._assess()
        out_of_calls = step.status == "running" and self._spent
        return step.result("max_calls" if out_of_calls else step.status)

    def close(self) -> None:
        """Free the directory for other processes. Everything is on disk already."""
        if self._ledger.journal is not None:
            self._ledger.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        place = "" if self._directory is None else f", in {self._directory}"
        return f"<Study: {len(self._ledger.runs)} told, {len(self._ledger.pending)} pending{place}>"

    def __getstate__(self) -> dict[str, Any]:
        # An exception that carries a study may be pickled on its way out of another process.
        return self.__dict__ | {"_latest": None}

    @property
    def _spent(self) -> bool:
        return len(self._ledger.runs) >= self._options.max_calls

    @property
    def _unasked(self) -> int:
        return self._options.max_calls - len(self._ledger.runs) - len(self._ledger.pending)

    def _open(self, directory: Path, options: journal.Record) -> None:
        writer = journal.Journal(directory)
        try:
            # Read again: until the lock was ours, another process could write.
            stored = _read(directory, self.inputs)
            self._ledger.journal = writer
            if stored is None:
                writer.start({"inputs": spec.describe(self.inputs), "options": options})
                return
            self._ledger.replay(stored, writer)
            writer.resume(stored)
            if digest(stored.options) != digest(options):
                self._ledger.record([{"event": "options", "options": options}])
            self._checkpoint = Checkpoint.load(directory)
        except BaseException:
            writer.close()
            raise

    @torch.inference_mode(False)
    def _ask(self, n: int) -> list[int]:
        ledger = self._ledger
        pending = ledger.space.to_normal(ledger.array(ledger.pending.values())).to(self._device)
        u = self._assess().propose(min(int(n), self._unasked), pending)
        return ledger.ask(self.inputs.to_physical(u).detach().cpu().numpy())

    def _tell(self, X: Any, y: Any, *, skip_known: bool) -> list[str]:
        """Record the points, and return the reasons of those that failed."""
        check_aligned(X, y)
        x = self._ledger.space.read(X)
        outcomes = read_outcomes(y, len(x))
        start = len(self._ledger.runs)
        self._ledger.tell(x, outcomes, skip_known=skip_known)
        self._check_margins()
        if self._options.noise is None and (clashes := self._ledger.contradictions(start)):
            warnings.warn(
                f"{len(clashes)} point(s) were told before with another value, the first being "
                f"{clashes[0]}. All values are kept. If g is noisy, pass noise='estimate'.",
                stacklevel=3,
            )
        return [outcome.error for outcome in outcomes if outcome.error is not None]

    def _check_margins(self) -> None:
        if self._ledger.margins is not None:
            self._options.check_margins(self._ledger.margins)

    @torch.inference_mode(False)
    def _assess(self) -> Step:
        """The learner's view of the data, computed once for each state of the data."""
        ledger = self._ledger
        if self._latest is None or self._latest[0] != ledger.revision:
            self._check_margins()
            runs, last = ledger.runs, self._checkpoint
            before = last.memory_for(len(runs)) if last.fits(self._digests, runs) else "{}"
            step = self._learner.assess(ledger.evaluations(self._device), json.loads(before))
            after = json.dumps(step.memory)
            self._checkpoint = Checkpoint(len(runs), before, after, self._digests.of(runs))
            self._latest = ledger.revision, step
            if ledger.journal is not None and ledger.journal.is_open:
                self._checkpoint.save(ledger.journal.directory)
        return self._latest[1]


def check_inputs(inputs: object) -> None:
    if not isinstance(inputs, Inputs):
        raise TypeError(
            f"inputs must be a torchrel.Inputs, not {type(inputs).__name__}. "
            "Write Inputs({'R': Normal(mean=5, std=1), ...})."
        )


def _read(directory: Path, inputs: Inputs) -> journal.Contents | None:
    stored = journal.read(directory)
    if stored and (change := spec.difference(stored.header["inputs"], spec.describe(inputs))):
        raise ValueError(
            f"{directory} holds a study with different inputs: {change.rstrip('.')}. Use another "
            "directory; to reuse these runs there, pass data=Study.load(directory).data."
        )
    return stored
