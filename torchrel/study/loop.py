"""The loop behind a study: it joins the record of the runs to the learner."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, Generic

import torch

from torchrel._base.status import Status
from torchrel._base.warning import Note, caller_level, warn
from torchrel.inputs.derived.bounds import Bounds
from torchrel.inputs.joint import spec
from torchrel.learning.learner import Learner
from torchrel.learning.question import A, Plan, Question, Task
from torchrel.learning.state import LearnerState
from torchrel.learning.step import Step
from torchrel.records import journal
from torchrel.records.checkpoint import Checkpoint, digest
from torchrel.records.ledger import Ledger, ModelRecord, Run
from torchrel.records.points import Space
from torchrel.records.retold import classify_rows, find_corrections, find_repeats
from torchrel.records.sameness import SAME_POINT, nearest
from torchrel.results.building import completed
from torchrel.study import checks, limits
from torchrel.study.options import Options
from torchrel.study.rows import Rows

# The learner keeps its data on the host, and gives the device only the pool.
_HOST = torch.device("cpu")


class Loop(Generic[A]):
    """What `Study`, `analyze` and the other questions all work through."""

    def __init__(
        self, question: Task[A], options: Options, directory: Path | None, device: torch.device
    ) -> None:
        self.question, self.options, self.directory = question, options, directory
        self.inputs, self.device = question.inputs, device
        inputs = self.inputs
        limits.check_input_count(inputs.dim)
        self.notes: list[str] = []  # What the record has to add to those of a result.
        bounds = question.bounds(options.bounds)
        if isinstance(question, Question):
            self._learner = Learner(
                question,
                method=options.method,
                rtol=options.rtol,
                noise=options.noise,
                system=options.system,
                on_error=options.on_error,
                seed=options.seed,
                device=device,
                bounds=bounds,
            )
        self.ledger = Ledger(Space(inputs, bounds))
        self._bounds = Bounds(inputs, bounds) if bounds else None
        self._checkpoint = Checkpoint()
        self._corrected: tuple[int, dict[Run, Run]] = 0, {}  # With the given values that it saw.
        self._latest: tuple[int, Step] | None = None  # With the revision that it saw.
        self._described = described = options.describe() | question.describe()
        # The state carries over to another rtol, target, budget or device, not to other numerics.
        shaping = ("method", "system", "noise", "on_error", "seed", "bounds", "question")
        self._shaping = [described.get(name) for name in shaping]
        _warn(question.warnings())
        if isinstance(question, Question):
            _warn(checks.short_budget(options.max_calls, self._learner.design_size))
        if directory is not None:
            self._open(directory, described)

    @property
    def done(self) -> bool:
        return self.spent or self.assess().status != Status.RUNNING

    @property
    def summary(self) -> str:
        """Where the answer stands, in one line."""
        self.assess()
        return self._checkpoint.summary

    @property
    def assessed(self) -> int:
        """How many runs the learner has seen."""
        return self._checkpoint.count

    @property
    def spent(self) -> bool:
        return len(self.ledger.runs) >= self.options.max_calls

    @property
    def unasked(self) -> int:
        return self.options.max_calls - len(self.ledger.runs) - len(self.ledger.pending)

    @torch.inference_mode(False)
    def ask(self, n: int) -> list[int]:
        ledger = self.ledger
        pending = ledger.space.to_normal(ledger.array(ledger.pending.values()))
        u = self.assess().propose(min(int(n), self.unasked), pending)
        if self._bounds is not None:
            u = self._bounds.project(u)
        x = self.inputs.to_physical(u).detach().cpu().numpy()
        # A given point is run again to the last bit, so that an unchanged g repeats its value.
        if len(given := ledger.array(run.x for run in ledger.runs if run.origin == "given")):
            distances, rows = nearest(u.cpu(), ledger.space.to_normal(given))
            for k in (distances < SAME_POINT).nonzero()[:, 0].tolist():
                x[k] = given[rows[k]] if ledger.space.may_run(given[rows[k]]) else x[k]
        return ledger.ask(x)

    def read(self, X: Any, y: Any) -> Rows:
        return Rows.read(X, y, self.ledger, system=self.options.system is not None)

    def doubt(self, rows: Rows, *, refuse: bool, blanks: bool) -> None:
        """Warn of data that may not be right, or `refuse` what cannot be."""
        doubts = checks.remote_columns(self.ledger.space, rows, refuse=refuse)
        if blanks and self.options.on_error == "failure":
            doubts += checks.blank_rows(rows)
        self.notes += [text for text in doubts if text not in self.notes]
        _warn(doubts)

    def tell(self, rows: Rows, *, skip_known: bool, given: bool) -> None:
        """Record runs, and warn if they correct earlier ones.

        Args:
            rows: The points and their outcomes.
            skip_known: Whether to leave out the rows that the study holds already.
            given: Whether they come by the option `data`.
        """
        ledger, before = self.ledger, len(self._corrections())
        new = list(range(len(rows.x)))
        if skip_known:
            new = classify_rows(ledger, rows.x, rows.outcomes, given=given).new
        ledger.tell(rows.x, rows.outcomes, new, given=given)
        self.check_margins()
        if corrected := list(self._corrections())[before:]:
            first = dict(zip(self.inputs.names, corrected[0].x, strict=True))
            warnings.warn(
                f"{len(corrected)} point(s) were told before with another value, the first being "
                f"{first}. The later value counts. If g is noisy, pass noise='estimate'.",
                stacklevel=caller_level(),
            )

    def record_model(self, model: ModelRecord) -> None:
        """Record the g that makes the runs from now on."""
        event = {"event": "options", "options": self._described, "model": asdict(model)}
        self.ledger.record([event | {"time": journal.now()}])

    def check_margins(self) -> None:
        if self.ledger.margins is not None:
            limits.check_margin_count(len(self.ledger.margins))
            self.question.check_margins(self.ledger.margins, self.options.system)
            if not isinstance(self.options.system, str):
                self.ledger.margins.cut_sets(self.options.system)

    @torch.inference_mode(False)
    def assess(self) -> Step:
        """The learner's view of the data, computed once for each state of the data."""
        ledger = self.ledger
        if self._latest is None or self._latest[0] != ledger.revision:
            self.check_margins()
            count, last = len(ledger.runs), self._checkpoint
            before = last.state_for(count) if last.basis == self._basis(last.count) else "{}"
            data, repeats = ledger.evaluations(_HOST), find_repeats(ledger, self._corrections())
            if isinstance(self.question, Plan):
                step = self.question.step(data, self._bounds)
            else:
                step = self._learner.assess(data, repeats, LearnerState.from_json(before))
            after = step.state.to_json()
            self._checkpoint = Checkpoint(
                count, before, after, self._basis(count), step.status, step.summary
            )
            self._latest = ledger.revision, step
            if ledger.journal is not None and ledger.journal.is_open:
                self._checkpoint.save(ledger.journal.directory)
        return self._latest[1]

    @torch.inference_mode(False)
    def result(self) -> A:
        step = self.assess()
        out_of_calls = step.status == Status.RUNNING and self.spent
        answer = step.answer(Status.MAX_CALLS if out_of_calls else step.status)
        fingerprint = self.ledger.model.fingerprint if self.ledger.model else None
        notes = [*step.notes, *(Note(text, warns=False) for text in self.notes)]
        return completed(answer, notes, self._described, fingerprint, self.directory)

    def restore(self, directory: Path, stored: journal.Contents, checkpoint: Checkpoint) -> None:
        """Take up what was read from `directory`."""
        self.ledger.replay(stored, directory)
        self.directory, self._checkpoint = directory, checkpoint

    def __getstate__(self) -> dict[str, Any]:
        # An exception that carries a study may be pickled on its way out of another process.
        return self.__dict__ | {"_latest": None}

    def _corrections(self) -> dict[Run, Run]:
        """Map each outdated run to its correction. With declared noise, both values count."""
        # Only a given value can correct another, so the search need not run at every step.
        count = sum(run.origin == "given" and run.y is not None for run in self.ledger.runs)
        if count != self._corrected[0] and not self.options.noise:
            self._corrected = count, find_corrections(self.ledger)
        return self._corrected[1]

    def _basis(self, count: int) -> str:
        """A digest of all that the learner's state rests on, once it has seen `count` runs."""
        runs = [(run.key, run.origin == "given") for run in self.ledger.runs[:count]]
        return digest([self._shaping, runs])

    def _open(self, directory: Path, options: journal.Record) -> None:
        writer = journal.Journal(directory)
        try:
            # Read again: until the lock was ours, another process could write.
            stored = read_stored(directory, self.question)
            self.ledger.journal = writer
            if stored is None:
                writer.start({"inputs": spec.describe(self.inputs), "options": options})
                return
            self.restore(directory, stored, Checkpoint.load(directory))
            writer.resume(stored)
            if digest(stored.options) != digest(options):
                self.ledger.record([{"event": "options", "options": options}])
        except BaseException:
            writer.close()
            raise


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warn(text)


def read_stored(directory: Path, question: Task[Any]) -> journal.Contents | None:
    stored = journal.read(directory)
    if stored is None:
        return None
    entries = stored.options.get("question", {}), question.describe().get("question", {})
    if entries[0] != entries[1] and any(entry.get("kind") == "verify" for entry in entries):
        raise ValueError(
            f"{directory} holds another study. A verification needs a directory of its own, "
            "and resumes there with the same result, calls and seed."
        )
    if change := spec.difference(stored.header["inputs"], spec.describe(question.inputs)):
        # The journal has the span of such inputs, which its user has never seen.
        if any("ranges" in entry for entry in entries):
            change = "they or the ranges of their parameters have changed"
        raise ValueError(
            f"{directory} holds a study with different inputs: {change.rstrip('.')}. Use another "
            "directory; to reuse these runs there, pass data=Study.load(directory).data."
        )
    return stored
