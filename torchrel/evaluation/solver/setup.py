"""All that decides the values of an `ExternalSolver`: its command, its files and its reader."""

import os
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from torchrel.evaluation.solver.folders import FolderContents, StrPath
from torchrel.evaluation.solver.reader import Reader
from torchrel.evaluation.solver.templates import Sizes, Template, canonical


class SolverSetup:
    """The arguments of `ExternalSolver` of the same names, with the program and paths looked up."""

    def __init__(
        self,
        command: Sequence[StrPath],
        read: Reader,
        contents: FolderContents,
        stdin: str | None,
        env: Mapping[str, object] | None,
        success_codes: Collection[int],
    ) -> None:
        if stdin is not None and not contents.source(stdin):
            raise ValueError(f"stdin={stdin!r} is not the name of one of `templates` or `files`.")
        self.read, self.contents, self.stdin = read, contents, stdin
        self.env = {name: str(value) for name, value in (env or {}).items()}
        self.success_codes = frozenset(success_codes)
        self.program = self._find_program(os.fspath(command[0]))
        self._command = [self.program, *map(self._locate, command[1:])]
        self.arguments = [
            Template.parse(word, "the command", contents.delimiters)
            if isinstance(word, str)
            else Template((str(word),))
            for word in self._command[1:]
        ]

    @property
    def settings(self) -> list[object]:
        """All but the contents of `files`. Full paths are left out, so a project can move."""
        words = [None if isinstance(w, Path) and w.is_absolute() else w for w in self._command]
        texts = self.contents.texts, self.contents.delimiters
        return [words, texts, self.stdin, self.env, self.success_codes, self.read.function]

    @property
    def files(self) -> dict[Path | int, Path]:
        """The copied files and folders by name, and those that the command names by position."""
        return self.contents.copied | {
            position: Path(word)
            for position, word in enumerate(self._command)
            if os.path.isabs(word) and (isinstance(word, Path) or not os.path.isdir(word))
        }

    def check(self, sizes: Sizes) -> None:
        """Raise ValueError unless the placeholders and `read` use exactly these inputs."""
        if idle := self.idle(sizes):
            raise ValueError(
                f"The inputs {idle} would have no effect, since no placeholder names them. Add "
                "their placeholders; or, in Python, make them parameters of `read`."
            )

    def idle(self, sizes: Sizes) -> list[str]:
        """List the inputs that are not used. Raise ValueError if any others are needed."""
        names = list(sizes)
        known = {canonical(name): size for name, size in sizes.items()}
        if len(known) < len(names):
            raise ValueError(f"Two of the inputs {names} are spellings of one name. Rename one.")
        templates = [*self.contents.templates, *self.arguments]
        placeholders = [each for template in templates for each in template.placeholders]
        if unknown := [each.where for each in placeholders if each.source(known) not in known]:
            raise ValueError(
                f"Unknown placeholder {'; '.join(unknown[:5])}. The inputs are {names}. Correct "
                "the name; or, if that text is the solver's own, choose other `delimiters`."
            )
        for template in templates:
            template.check(known)
        if missing := sorted(self.read.required - known.keys()):
            raise ValueError(f"`read` asks for {missing}, but the inputs are {names}.")
        used = {each.source(known) for each in placeholders}
        return [n for n in names if canonical(n) not in used and not self.read.takes(n)]

    def _find_program(self, program: str) -> Path:
        """An absolute path, or a relative one for a program that is put in the run's folder."""
        source = self.contents.source(program)
        path = self.env.get("PATH")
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
        """A text argument unchanged, or a `Path` in the form that is valid in the run's folder."""
        if not isinstance(argument, os.PathLike):
            return str(argument)
        path = Path(argument).expanduser().absolute()
        if not path.exists():
            raise FileNotFoundError(
                f"The argument {path} does not exist. Name a file in the run's folder with a "
                "string instead of a Path."
            )
        return self.contents.name(path) or path
