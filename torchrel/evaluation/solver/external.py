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
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torchrel.evaluation.solver import processes
from torchrel.evaluation.solver.folders import (
    RECORD,
    STDERR,
    STDOUT,
    Contents,
    Sources,
    StrPath,
    log_tail,
)
from torchrel.evaluation.solver.reader import Reader
from torchrel.evaluation.solver.templates import Sizes, Template, canonical, sizes_of, values_of


@dataclass(frozen=True)
class _Run:
    solver: uuid.UUID
    process: int = field(default_factory=os.getpid)
    cancelled: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)


class Setup(NamedTuple):
    """All that decides a solver's values, for its fingerprint."""

    settings: Sequence[object]
    files: dict[str, Path]
    """The program, and the files and folders that are copied or named in its arguments."""
    read: Callable[..., Any]


# Outside the solvers, so that they can be pickled and `cancel` reaches the runs of their copies.
_running: set[_Run] = set()


class ExternalSolver:
    """A limit state `g(**inputs)` that runs a program in a fresh folder for each point.

    A failed run raises RuntimeError, or TimeoutError, with the reason, the end of its logs and
    its folder, which is kept. Calls may come from several threads and processes at once.

    Args:
        command: The program and its arguments; no shell is involved. Text arguments may hold
            placeholders. The program, and `Path` arguments, are looked up now, from the current
            directory.
        read: `read(folder, ...)` forms g from the outputs. It also gets the inputs that it names.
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
        self._contents = Contents(templates, files, delimiters, self._directory)
        if stdin is not None and not self._contents.source(stdin):
            raise ValueError(f"stdin={stdin!r} is not the name of one of `templates` or `files`.")
        self._env = {name: str(value) for name, value in (env or {}).items()}
        self._program = self._find_program(os.fspath(command[0]))
        self._command = [self._program, *map(self._locate, command[1:])]
        self._arguments = [
            Template.parse(word, "the command", delimiters)
            if isinstance(word, str)
            else Template((str(word),))
            for word in self._command[1:]
        ]
        self._read = Reader(read)
        self._stdin = stdin
        self._timeout = None if timeout is None else float(timeout)
        self._success_codes = frozenset(success_codes)
        self._keep = keep
        self._identity = uuid.uuid4()

    def _check(self, sizes: Sizes) -> None:
        """Raise ValueError unless the placeholders and `read` use exactly these inputs."""
        names = list(sizes)
        known = {canonical(name): size for name, size in sizes.items()}
        if len(known) < len(names):
            raise ValueError(f"Two of the inputs {names} are spellings of one name. Rename one.")
        templates = [*self._contents.templates, *self._arguments]
        placeholders = [each for template in templates for each in template.placeholders]
        if unknown := [each.where for each in placeholders if each.source(known) not in known]:
            raise ValueError(
                f"Unknown placeholder {'; '.join(unknown[:5])}. The inputs are {names}. Correct "
                "the name; or, if that text is the solver's own, choose other `delimiters`."
            )
        for template in templates:
            template.check(known)
        if missing := sorted(self._read.required - known.keys()):
            raise ValueError(f"`read` asks for {missing}, but the inputs are {names}.")
        used = {each.source(known) for each in placeholders}
        if idle := [n for n in names if canonical(n) not in used and not self._read.takes(n)]:
            raise ValueError(
                f"The inputs {idle} would have no effect: no placeholder names them, nor does "
                "`read`. Add their placeholders, or make them parameters of `read`."
            )

    def _setup(self) -> Setup:
        texts = {str(name): text for name, text in self._contents.wording.items()}
        files = {str(name): path for name, path in self._contents.copied.items()}
        # The places of files are left out, so that a project can be moved.
        words = [word for word in self._command if isinstance(word, str)]
        for k, word in enumerate(self._command):
            if os.path.isabs(word) and (isinstance(word, Path) or not os.path.isdir(word)):
                files[f"command[{k}]"] = Path(word)
        settings = [words, texts, self._stdin, self._env, self._success_codes]
        return Setup(settings, files, self._read.function)

    def __call__(self, /, **inputs: Any) -> Any:
        """Run the program at one point, and return what `read` returns.

        An input is a number, a word, or for a random field an array.
        """
        run = _Run(self._identity)
        try:
            _running.add(run)
            return self._evaluate(inputs, run.cancelled)
        finally:
            _running.discard(run)
            run.ended.set()

    def cancel(self) -> None:
        """End this solver's runs in this process; they raise `concurrent.futures.CancelledError`.

        Ctrl-C reaches only the main thread, so runs in other threads need this. Later calls run
        as usual.
        """
        owner = (self._identity, os.getpid())
        runs = [run for run in _running.copy() if (run.solver, run.process) == owner]
        for run in runs:
            run.cancelled.set()
        deadline = time.monotonic() + 2 * processes.GRACE_SECONDS
        for run in runs:
            run.ended.wait(deadline - time.monotonic())

    def _evaluate(self, inputs: dict[str, Any], cancelled: threading.Event) -> Any:
        self._check(sizes_of(inputs))
        values = values_of(inputs)
        arguments = [argument.fill(values) for argument in self._arguments]
        folder = self._contents.write(self._directory, values)
        # Joining leaves an absolute path as it is.
        command = [str(folder / self._program), *arguments]
        record = json.dumps({"inputs": values, "command": command}, indent=2, default=list)
        (folder / RECORD).write_text(record, encoding="ascii")
        job = processes.Job(
            command=command,
            folder=str(folder),
            env={**os.environ, "PWD": str(folder), **self._env},
            stdin=str(folder / self._stdin) if self._stdin else os.devnull,
            stdout=str(folder / STDOUT),
            stderr=str(folder / STDERR),
            timeout=self._timeout,
        )
        try:
            code = processes.run(job, cancelled)
        except (TimeoutError, CancelledError) as error:
            raise type(error)(self._explain(str(error), folder)) from None
        except OSError as error:
            raise RuntimeError(self._explain(str(error), folder)) from None
        if code not in self._success_codes:
            reason = _describe_exit(code) + _left_behind(arguments, folder)
            raise RuntimeError(self._explain(reason, folder))
        try:
            margins = self._read(folder, inputs)
        except Exception as error:
            reason = f"ended, but `read` failed with {type(error).__name__}: {error}"
            raise RuntimeError(self._explain(reason, folder)) from error
        if not self._keep:
            # A file that cannot be removed is no reason to lose a paid result.
            shutil.rmtree(folder, ignore_errors=True)
        return margins

    def _explain(self, reason: str, folder: Path) -> str:
        name = self._program.name
        return f"{name} {reason.rstrip('.')}.\nIts folder is kept: {folder}{log_tail(folder)}"

    def _find_program(self, program: str) -> Path:
        """An absolute path, or a relative one for a program that is put in the run's folder."""
        source = self._contents.source(program)
        path = self._env.get("PATH")
        wanted = str(source or os.path.expanduser(program))
        found = shutil.which(wanted, path=path) or shutil.which(os.path.abspath(wanted))
        if found:
            return Path(program) if source else Path(found).absolute()
        if os.path.isfile(wanted):
            raise PermissionError(
                f"{wanted} is not executable. Make it so (chmod +x), or put its interpreter "
                "first in `command`."
            )
        raise FileNotFoundError(
            f"The program {program!r} is neither on PATH nor in {Path.cwd()}. Install it or give "
            "its full path, and make each argument a separate item of `command`."
        )

    def _locate(self, argument: StrPath) -> str | Path:
        """Text as it is, and a path as the program finds it from the run's folder."""
        if not isinstance(argument, os.PathLike):
            return str(argument)
        path = Path(argument).expanduser().absolute()
        if not path.exists():
            raise FileNotFoundError(
                f"The argument {path} does not exist. Name a file in the run's folder with a "
                "string instead of a Path."
            )
        return self._contents.name(path) or path


def check_solver(solver: ExternalSolver, sizes: Sizes) -> None:
    solver._check(sizes)


def setup_of(solver: ExternalSolver) -> Setup:
    return solver._setup()


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with code {code}"


def _left_behind(arguments: list[str], folder: Path) -> str:
    """A hint for the commonest mistake: an argument relative to the caller's directory."""
    for argument in arguments:
        if os.path.isfile(argument) and not os.path.exists(folder / argument):
            return f". If it needs {argument!r} from the current directory, list it under `files`"
    return ""
