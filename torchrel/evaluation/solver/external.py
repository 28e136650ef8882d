"""A limit state that runs another program: fill its input files, run it, read its outputs."""

import json
import os
import shutil
import signal
import threading
import time
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

from torchrel.evaluation.solver import processes
from torchrel.evaluation.solver.folders import (
    RECORD,
    STDERR,
    STDOUT,
    FolderContents,
    Sources,
    StrPath,
    log_tail,
)
from torchrel.evaluation.solver.reader import Reader
from torchrel.evaluation.solver.results import ResultsError
from torchrel.evaluation.solver.setup import SolverSetup
from torchrel.evaluation.solver.templates import sizes_of, values_of

# The runs in progress. Each is an event that cancels it, with its owner and an event that marks its
# end. The owner is a solver's id and a process id. They are kept outside the solvers, so that a
# solver can be pickled, and so that `cancel` also reaches the runs of its copies.
_running: dict[threading.Event, tuple[tuple[uuid.UUID, int], threading.Event]] = {}


class ExternalSolver:
    """A limit state `g(**inputs)` that runs a program in a fresh folder for each point.

    A failed run raises RuntimeError, or TimeoutError, with the reason, the end of its logs and
    its folder, which is kept. Calls may come from several threads and processes at once.

    Args:
        command: The program and its arguments; no shell is involved. Text arguments may hold
            placeholders. The program, and `Path` arguments, are looked up now, from the current
            directory.
        read: `read(folder, ...)` forms g from the outputs. It also gets the inputs that it names.
            For a study with `gradient=True`, it returns the pair (value, gradient).
        templates: Files in which `<<name>>` or `<<name:format>>` stands for an input: a list of
            paths, or a dict from the name in the run's folder to the path. An array is written
            one value a line, or by member as `<<name[3]>>`, or by repeating the text between
            `<<each name>>` and `<<end>>`, where `<<name.number>>` counts from 1.
        files: Files and folders to copy as they are, given like `templates`.
        stdin: The name of a template or file to feed to the program's standard input.
        env: Environment variables to add to those of the calling process.
        timeout: Seconds after which the program and all its descendants are ended.
        success_codes: The exit codes of a good run.
        directory: Where the runs' folders are made. The default is not the temporary directory,
            which on a cluster vanishes with the job, along with the logs of failed runs.
        keep: Keep the folders of good runs too.
        delimiters: The marks around a placeholder, for decks that use `<<` and `>>` themselves.
    """

    def __init__(
        self,
        command: Sequence[StrPath],
        read: Callable[..., Any],
        *,
        templates: Sources = (),
        files: Sources = (),
        stdin: str | None = None,
        env: Mapping[str, object] | None = None,
        timeout: float | None = None,
        success_codes: Collection[int] = (0,),
        directory: StrPath = "solver-runs",
        keep: bool = False,
        delimiters: tuple[str, str] = ("<<", ">>"),
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise TypeError(
                "`command` must be a list of the program and its arguments, such as "
                f"['ccx', '-i', 'beam'], not {command!r}. No shell is there to split it."
            )
        if timeout is not None and not timeout > 0:
            raise ValueError(f"`timeout` must be a positive number of seconds, not {timeout!r}.")
        if isinstance(delimiters, str) or len(delimiters) != 2 or not all(delimiters):
            raise ValueError(f"`delimiters` must be a pair such as ('@', '@'), not {delimiters!r}.")
        self._directory = Path(directory).expanduser().absolute()
        contents = FolderContents(templates, files, delimiters, self._directory)
        self._setup = SolverSetup(command, Reader(read), contents, stdin, env, success_codes)
        self._timeout = None if timeout is None else float(timeout)
        self._keep = keep
        self._identity = uuid.uuid4()

    def __call__(self, /, **inputs: Any) -> Any:
        """Run the program at one point.

        Args:
            inputs: Each input by name: a number, a word, or for a random field an array.

        Returns:
            What `read` returns.
        """
        cancelled, ended = threading.Event(), threading.Event()
        try:
            _running[cancelled] = (self._identity, os.getpid()), ended
            return self._evaluate(inputs, cancelled)
        finally:
            _running.pop(cancelled, None)
            ended.set()

    def cancel(self) -> None:
        """End this solver's runs in this process; they raise `concurrent.futures.CancelledError`.

        Ctrl-C reaches only the main thread, so runs in other threads need this. Later calls run
        as usual.
        """
        this = self._identity, os.getpid()
        runs = {stop: ended for stop, (owner, ended) in _running.copy().items() if owner == this}
        for stop in runs:
            stop.set()
        deadline = time.monotonic() + 2 * processes.GRACE_SECONDS
        for ended in runs.values():
            ended.wait(deadline - time.monotonic())

    def _evaluate(self, inputs: dict[str, Any], cancelled: threading.Event) -> Any:
        setup = self._setup
        setup.check(sizes_of(inputs))
        values = values_of(inputs)
        arguments = [argument.fill(values) for argument in setup.arguments]
        folder = setup.contents.write(self._directory, values)
        setup.read.clear(folder)
        # The program's path is either absolute, which joining keeps, or relative to the folder.
        command = [str(folder / setup.program), *arguments]
        record = json.dumps({"inputs": values, "command": command}, indent=2, default=list)
        (folder / RECORD).write_text(record, encoding="ascii")
        job = processes.Job(
            command=command,
            folder=str(folder),
            env={**os.environ, "PWD": str(folder), **setup.env},
            stdin=str(folder / setup.stdin) if setup.stdin else os.devnull,
            stdout=str(folder / STDOUT),
            stderr=str(folder / STDERR),
            timeout=self._timeout,
        )
        try:
            if (code := processes.run(job, cancelled)) not in setup.success_codes:
                raise OSError(_describe_exit(code) + _missing_file_hint(arguments, folder))
        except (OSError, CancelledError) as error:
            kind = type(error) if isinstance(error, TimeoutError | CancelledError) else RuntimeError
            raise kind(self._explain(str(error), folder)) from None
        try:
            margins = setup.read(folder, inputs)
        except ResultsError as error:
            raise RuntimeError(self._explain(f"ended, but {error}", folder)) from error
        except Exception as error:
            reason = f"ended, but `read` failed with {type(error).__name__}: {error}"
            raise RuntimeError(self._explain(reason, folder)) from error
        if not self._keep:
            # A file that cannot be removed is no reason to lose a paid result.
            shutil.rmtree(folder, ignore_errors=True)
        return margins

    def _explain(self, reason: str, folder: Path) -> str:
        name = self._setup.program.name
        return f"{name} {reason.rstrip('.')}.\nIts folder is kept: {folder}{log_tail(folder)}"


def setup_of(solver: ExternalSolver) -> SolverSetup:
    """Return the command, files and reader of a `solver`, which are no public members of it."""
    return solver._setup


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with code {code}"


def _missing_file_hint(arguments: list[str], folder: Path) -> str:
    """A hint for the commonest mistake: an argument relative to the caller's directory."""
    for argument in arguments:
        if os.path.isfile(argument) and not os.path.exists(folder / argument):
            return f". If it needs {argument!r} from the current directory, list it under `files`"
    return ""
