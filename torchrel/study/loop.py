"""The loop behind every study, which joins the record of the runs to the learner."""

import re
import warnings
from pathlib import Path
from typing import Any, Generic

import torch
from torch import Tensor

from torchrel._base import HOST, Note, Status, caller_level, warn
from torchrel.inputs import Bounds, spec
from torchrel.learning.coarse.runs import CoarseRuns
from torchrel.learning.learner import Learner
from torchrel.learning.question import A, Plan, Question, Task
from torchrel.learning.state import LearnerState
from torchrel.learning.step import Step
from torchrel.records import journal
from torchrel.records.checkpoint import Checkpoint, digest
from torchrel.records.ledger import Ask, Ledger, ModelRecord, Run
from torchrel.records.limits import check_size
from torchrel.records.margins import MOST_LISTED, names_derivative
from torchrel.records.outcomes import Outcome
from torchrel.records.points import Array, Space
from torchrel.records.retold import classify_rows, find_corrections, find_repeats
from torchrel.records.rows import Rows
from torchrel.records.sameness import SAME_POINT, nearest
from torchrel.results.building import completed
from torchrel.study.checks import data_warnings
from torchrel.study.coarse import obstacle
from torchrel.study.options import OF_STUDY, Options

# The options that the learner's state depends on, besides the bounds and the question. A checkpoint
# stays valid when only the others change, such as rtol, the target, the budget or the device.
_NUMERICS = ("method", "system", "noise", "on_error", "seed")
# A coarse model is also run at the points of g's runs. If a study starts with many of those, as
# from `data=`, only this many of the latest are repeated.
_MOST_PAIRED = 100
# A margin with such a name is most likely a gradient that was returned by mistake.
_GRADIENT = re.compile(r"(grad(ient)?s?|jac(obian)?|derivatives?|dg(_?d\w+)?)([\W_].*)?", re.I)


class Loop(Generic[A]):
    """One study. `Study`, the command, `analyze` and the other questions all work through this.

    It starts a study, or resumes the one in its directory. It holds that directory's lock until
    `close`.

    Args:
        question: What the study is to find out, and for which inputs.
        with_coarse: Whether a coarse model will be added, which shortens the initial design.
        given: Options of `Study`, as the user gave them.

    Attributes:
        options: The checked options, with their defaults filled in.
        directory: The absolute path of the study's folder, or None.
        ledger: The pending points and the finished runs of g.
        coarse: The same for the coarse model. It is empty if the study never had one.
        runs_coarse: Whether the coarse model can be run in this call. Otherwise only its stored
            runs are used.
        checkpoint: The learner's state and summary at its latest step.
        notes: Remarks on the data and on g, which are added to the notes of each result.
    """

    # Fits and explanations need autograd, which cannot use tensors that were made in inference
    # mode. So each method that makes tensors leaves that mode, in case the caller is in it.
    @torch.inference_mode(False)
    def __init__(self, question: Task[A], with_coarse: bool = False, /, **given: Any) -> None:
        self.question, self.inputs = question, question.inputs
        self.options = options = Options.read(given, OF_STUDY)
        self.directory = None if options.directory is None else journal.locate(options.directory)
        stored = self._read_journal()
        options.resolve(self.inputs, stored.options.get("seed") if stored else None)
        check_size(self.inputs.dim, "random inputs")
        bounds = question.bounds(options.bounds)
        self._bounds = Bounds(self.inputs, bounds) if bounds else None
        if isinstance(question, Question):  # A `Plan`, such as a verification, learns nothing.
            self._learner = Learner(question, options, self._bounds)
        self.ledger, self.checkpoint = Ledger(Space(self.inputs, bounds)), Checkpoint()
        self.coarse, self.runs_coarse = Ledger(self.ledger.space, "coarse"), False
        self.notes: list[str] = []
        self._described = options.describe() | question.describe()
        # Stored runs stay valid if the periods change, so a change is recorded like an option.
        if stored and stored.header["inputs"].get("periodic", {}) != self.inputs.periodic:
            self._described["periodic"] = dict(self.inputs.periodic)
        self._assumptions: list[str] = []  # Guesses about a table, which g has yet to confirm.
        # Two caches, each with the key that it is valid for: see `_corrections` and `assess`.
        self._corrected: tuple[list[Run], dict[Run, Run]] = [], {}
        self._latest: tuple[int, Step] | None = None
        for text in question.warnings():
            warn(text)
        has_design = isinstance(question, Question) and not with_coarse
        if has_design and options.max_calls < self._learner.design_size:
            warn(
                f"max_calls={options.max_calls} is below the initial design: the first estimate "
                f"needs {self._learner.design_size} runs that succeed. Raise max_calls, well "
                "beyond that."
            )
        if self.directory is not None:
            self._open(self.directory, self._described)

    def close(self) -> None:
        """Release the directory's lock, if there is one. Everything is on disk already."""
        if self.ledger.journal is not None:
            self.ledger.journal.close()

    @property
    def revision(self) -> int:
        """A counter that increases whenever the runs of either model change."""
        return self.ledger.revision + self.coarse.revision

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the learner needs no more runs."""
        return self.spent or self.assess().status != Status.RUNNING

    @property
    def spent(self) -> bool:
        """Whether the finished runs have used up the budget."""
        return len(self.ledger.runs) >= self.options.max_calls

    @property
    def unasked(self) -> int:
        """How many more points the budget allows, after the finished runs and pending points."""
        return self.options.max_calls - len(self.ledger.runs) - len(self.ledger.pending)

    @torch.inference_mode(False)
    def ask(self, n: int) -> list[int]:
        """Choose the next points, given the pending ones, and record them as pending too.

        Args:
            n: How many to choose. There are fewer if the budget ends first.

        Returns:
            The ids of the new asks, which are keys of `ledger.pending`.
        """
        ledger = self.ledger
        proposed = self.assess().propose(min(int(n), self.unasked), _pending(ledger))
        u, x = self._within_bounds(proposed)
        # Mapping a given point to standard normal space and back changes its last bits. It is asked
        # for exactly as it was given, so that an unchanged g gives exactly the same value.
        if len(given := ledger.array(run.x for run in ledger.runs if run.origin == "given")):
            distances, rows = nearest(u.cpu(), ledger.space.to_normal(given))
            for k in (distances < SAME_POINT).nonzero()[:, 0].tolist():
                x[k] = given[rows[k]] if ledger.space.may_run(given[rows[k]]) else x[k]
        return ledger.ask(x)

    @torch.inference_mode(False)
    def ask_either(self, n: int) -> list[Ask]:
        """As `ask`, but for g or the coarse model: whichever reduces Var[Pf] more for its cost.

        Args:
            n: How many points to choose for g. A coarse model may get more.

        Returns:
            The new asks, in the order in which they should be run.
        """
        if not self.runs_coarse:
            return [Ask("g", each) for each in self.ask(n)]
        step, coarse = self.assess(), self.coarse
        u = step.propose_coarse(n, _pending(coarse)) if step.propose_coarse else None
        if u is not None and len(u):
            return [Ask("coarse", each) for each in coarse.ask(self._within_bounds(u)[1])]
        asks = [Ask("g", each) for each in self.ask(n)]
        # The coarse model is run at g's points too, where their difference is then known exactly.
        valued = [run.x for run in self.ledger.runs[-_MOST_PAIRED:] if run.y is not None]
        done = {*(run.x for run in coarse.runs), *coarse.pending.values()}
        points = dict.fromkeys([*valued, *self.ledger.pending.values()] if step.pairs else ())
        lacking = coarse.array(x for x in points if x not in done and coarse.space.may_run(x))
        return [*(Ask("coarse", each) for each in coarse.ask(lacking)), *asks]

    def _within_bounds(self, u: Tensor) -> tuple[Tensor, Array]:
        """The points `u` brought within the bounds, in standard normal and in physical space."""
        u = u if self._bounds is None else self._bounds.project(u)
        return u, self.inputs.to_physical(u).detach().cpu().numpy()

    def read(
        self, X: Any, y: Any = ..., gradient: Any = None, *, assume: bool = True, **reading: Any
    ) -> Rows:
        """Read runs that a user gives. Nothing is recorded, and no warning is issued yet.

        Args:
            X: The points; or, without `y`, a table that has the values too.
            y: The values.
            gradient: Their gradients, if any.
            assume: Whether a table without a column g may have its other columns taken as margins.
            reading: The `decimal` mark, `sheet` or `encoding` of a file.

        Returns:
            The runs.
        """
        reading["system"] = self.options.system is not None or bool(self.options.given)
        space, margins = self.ledger.space, self.ledger.margins
        rows = Rows.read(X, y, space, margins, gradient, assume=assume, **reading)
        try:
            # A guess that cannot be right must be refused before it is in the journal.
            if rows.assumption and rows.outcomes[0].margins:
                self.question.check_margins(rows.outcomes[0].margins, None)
        except ValueError as error:
            raise ValueError(f"{rows.assumption} But then: {error}") from None
        return rows

    def warn_about(self, rows: Rows, *, refuse: bool, blanks: bool, has_g: bool = False) -> None:
        """Warn of anything in given runs that may be a mistake, and keep the warnings as notes.

        Args:
            rows: The runs.
            refuse: Whether to raise ValueError for a column that has no plausible value at all.
            blanks: Whether to name the runs without a value, if they count as structural failures.
            has_g: Whether torchrel is about to call g. A guess of the margins' columns is then left
                for `check_names` to judge.
        """
        as_failures = blanks and self.options.on_error == "failure"
        self._warn(data_warnings(self.ledger.space, rows, refuse=refuse, blanks=as_failures))
        if rows.assumption and has_g:
            self._assumptions = [rows.assumption]
        elif rows.assumption:
            self._warn([rows.assumption])

    def check_names(self, outcome: Outcome) -> None:
        """Judge a guess of the margins' columns by an `outcome` of g that has just been recorded.

        If g named its margins, the guess was right, since other names would have been refused. If
        g returned bare numbers, the guess cannot be checked, and the user is warned of it.
        """
        if outcome.error is None:
            assumptions, self._assumptions = self._assumptions, []
            self._warn([] if outcome.named else assumptions)

    def tell(self, rows: Rows, *, given: bool = False, replacing: Any = ()) -> None:
        """Record runs, and warn if they correct earlier ones.

        Args:
            rows: The points and their outcomes.
            given: Whether they come by the option `data`.
            replacing: The ids of failed runs to remove, because `rows` has values for their points.
        """
        before = self._corrections()
        self.ledger.tell(rows, given=given, replacing=replacing)
        self.check_margins()
        outdated = (run for run in self._corrections() if run not in before)
        if corrected := [run for run in outdated if run.y is not None]:
            first = dict(zip(self.inputs.names, corrected[0].x, strict=True))
            warnings.warn(
                f"{len(corrected)} point(s) were told before with another value, the first being "
                f"{first}. The later value counts. If g is noisy, pass noise='estimate'.",
                stacklevel=caller_level(),
            )

    def tell_new(self, rows: Rows, *, given: bool = False) -> None:
        """As `tell`, for a table that may have been told before. Known rows are skipped."""
        found = classify_rows(self.ledger, rows, given=given)
        self.tell(rows.take(found.new), given=given, replacing=found.replacements.values())

    def record_model(self, model: ModelRecord) -> None:
        """Write to the journal that the runs from now on are made by the g of this `model`."""
        own = {"fingerprint": model.fingerprint, "state": model.state}
        event = {"event": "options", "options": self._described, "model": own}
        self.ledger.record([event | {"time": journal.now()}])

    def check_margins(self) -> None:
        """Raise ValueError if g's margins are too many, or do not fit the question or `system`."""
        if (returned := self.ledger.margins) is None:
            return
        check_size(len(returned), "margins of g")
        for name in (each.name for each in returned.outputs[:MOST_LISTED]):
            text = (
                f"g returns {name!r}, which counts as a margin that fails at or below 0. If it is "
                "a gradient, return the pair (value, gradient), and pass gradient=True."
            )
            is_suspect = _GRADIENT.fullmatch(name) or names_derivative(name, self.inputs.names)
            if is_suspect and text not in self.notes:
                self._warn([text])
        margins = self.options.given.margins(returned)
        self.question.check_margins(margins, self.options.system)
        if not isinstance(self.options.system, str):
            margins.cut_sets(self.options.system)  # This raises if `system` names other margins.

    @torch.inference_mode(False)
    def assess(self) -> Step:
        """Fit the surrogates to the runs so far, and save a checkpoint.

        Returns:
            The learner's step, which has the status, proposes points and builds the answer. It is
            computed again only after the runs have changed.
        """
        ledger = self.ledger
        if self._latest is None or self._latest[0] != self.revision:
            self.check_margins()
            counts, last = (len(ledger.runs), len(self.coarse.runs)), self.checkpoint
            before = last.before if counts == (last.count, last.coarse_count) else last.after
            before = before if last.basis == self._basis(last.count, last.coarse_count) else "{}"
            # The learner keeps its data on the host. Only the pool goes to the study's device.
            data, repeats = ledger.evaluations(HOST), find_repeats(ledger, self._corrections())
            if isinstance(self.question, Plan):
                step = self.question.step(data, self._bounds)
            else:
                state = LearnerState.from_json(before)
                step = self._learner.assess(data, repeats, state, self._coarse_runs())
            fields = before, step.state.to_json(), self._basis(*counts), step.status, step.summary
            self.checkpoint = Checkpoint(counts[0], *fields, counts[1])
            self._latest = self.revision, step
            if ledger.journal is not None and ledger.journal.is_open:
                self.checkpoint.save(ledger.journal.directory)
        return self._latest[1]

    @torch.inference_mode(False)
    def result(self) -> A:
        """Return the answer to the study's question, from the runs so far."""
        step = self.assess()
        out_of_calls = step.status == Status.RUNNING and self.spent
        answer = step.answer(Status.MAX_CALLS if out_of_calls else step.status)
        fingerprint = self.ledger.model.fingerprint if self.ledger.model else None
        notes = [*step.notes, *(Note(text, warns=False) for text in self._assumptions + self.notes)]
        return completed(answer, notes, self._described, fingerprint, self.directory)

    def restore(self, directory: Path, stored: journal.Contents, checkpoint: Checkpoint) -> None:
        """Continue from the files of a study. This takes no lock, and writes nothing.

        Args:
            directory: The study's folder.
            stored: Its journal.
            checkpoint: Its checkpoint.
        """
        self.ledger.replay(stored, directory)
        self.coarse.replay(stored, directory)
        self.directory, self.checkpoint = directory, checkpoint

    def __getstate__(self) -> dict[str, Any]:
        # An exception that carries a study may be pickled on its way out of another process. The
        # cached step cannot be pickled, and is computed again when it is needed.
        return self.__dict__ | {"_latest": None}

    def _warn(self, texts: list[str]) -> None:
        """Issue each text as a warning now, and keep it for the notes of each result."""
        self.notes += [text for text in texts if text not in self.notes]
        for text in texts:
            warn(text)

    def _corrections(self) -> dict[Run, Run]:
        """Map each outdated run to its correction. With declared noise, both values count."""
        # The study's own successful runs correct nothing, so the search need not run at every step.
        key = [run for run in self.ledger.runs if run.origin == "given" or run.y is None]
        if key != self._corrected[0] and not self.options.noise:
            self._corrected = key, find_corrections(self.ledger)
        return self._corrected[1]

    def _coarse_runs(self) -> CoarseRuns | None:
        """The coarse runs for the learner, or None if there are none that it can use."""
        if (model := self.coarse.model) is None:
            return None
        if reason := obstacle(self.options, any(run.gradient for run in self.ledger.runs)):
            text = f"The stored coarse runs are not used. {reason}"
            self.notes += [text] * (text not in self.notes)
            return None
        return CoarseRuns(self.coarse.evaluations(HOST), model.cost, self.runs_coarse)

    def _basis(self, count: int, coarse_count: int) -> str:
        """A digest of the options and each model's first runs, which determine the learner's state.

        A stored state is used only while this is unchanged. It changes, for example, when a failed
        run is retried or a line of the journal is deleted.
        """
        options = [self._described.get(name) for name in (*_NUMERICS, "bounds", "question")]
        options += self.inputs.periodic.items()
        options += self._described.get("given", {}).items()
        options += ["without gradients"] * (self.options.gradient is False)
        # The runs make one string, which is far quicker to encode than a list of hundreds of pairs.
        runs = [run.key + "*" * (run.origin == "given") for run in self.ledger.runs[:count]]
        if self.coarse.model is not None:
            runs += ["coarse", *(run.key for run in self.coarse.runs[:coarse_count])]
        return digest([options, ",".join(runs)])

    def _open(self, directory: Path, options: journal.Record) -> None:
        """Lock the directory, and resume the study in it or start a new one."""
        self.ledger.journal = self.coarse.journal = writer = journal.Journal(directory)
        try:
            # The journal is read again, since another process could write until the lock was taken.
            stored = self._read_journal() or journal.new(spec.describe(self.inputs), options)
            self.restore(directory, stored, Checkpoint.load(directory))
            writer.begin(stored)
            if digest(stored.options) != digest(options):
                self.ledger.record([{"event": "options", "options": options}])
        except BaseException:
            writer.close()
            raise

    def _read_journal(self) -> journal.Contents | None:
        """Read the directory's journal if there is one, and refuse that of another problem."""
        if self.directory is None or (stored := journal.read(self.directory)) is None:
            return None
        old, new = (each.get("question", {}) for each in (stored.options, self.question.describe()))
        if old != new and "verify" in (old.get("kind"), new.get("kind")):
            raise ValueError(
                f"{self.directory} holds another study. A verification needs a directory of its "
                "own, and resumes there with the same result, calls and seed."
            )
        if change := spec.difference(stored.header["inputs"], spec.describe(self.inputs)):
            # For a sweep or design, the journal holds distributions that span all the parameters'
            # values. The user has never seen those, so naming the difference would only confuse.
            if "ranges" in old or "ranges" in new:
                change = "they or the ranges of their parameters have changed"
            raise ValueError(
                f"{self.directory} holds a study with different inputs: {change.rstrip('.')}. Use "
                "another directory; to reuse these runs, pass data=Study.load(directory).data."
            )
        return stored


def _pending(ledger: Ledger) -> Tensor:
    """The pending points of `ledger`, in standard normal space."""
    return ledger.space.to_normal(ledger.array(ledger.pending.values()))
