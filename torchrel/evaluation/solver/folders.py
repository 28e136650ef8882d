"""The folder of one solver run: what goes into it, and the logs that it keeps."""

import os
import shutil
import time
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from torchrel.evaluation.solver.template_files import TemplateFile
from torchrel.evaluation.solver.templates import Values

StrPath = str | os.PathLike[str]
Sources = StrPath | Iterable[StrPath] | Mapping[str, StrPath]

STDOUT, STDERR, RECORD = "stdout.log", "stderr.log", "solver-run.json"
_TAIL_BYTES, _TAIL_LINES = 2000, 15


class FolderContents:
    """The templates and copied files that each run starts with, by their names in its folder."""

    def __init__(
        self, templates: Sources, files: Sources, delimiters: tuple[str, str], directory: Path
    ) -> None:
        filled, copied = _locate(templates, "templates"), _locate(files, "files")
        # Names that differ only in case are one file on Windows and macOS.
        taken = {STDOUT, STDERR, RECORD}
        for name, _ in filled + copied:
            if str(name).casefold() in taken:
                raise ValueError(
                    f"Two files in the run's folder would be called {name}. Rename one by "
                    "giving a dict from the name in the folder to the path."
                )
            taken.add(str(name).casefold())
        for _, source in copied:
            if directory.resolve().is_relative_to(source.resolve()):
                raise ValueError(
                    f"`files` has {source}, which holds the runs' own folders. "
                    "Choose a `directory` outside it."
                )
        self._sources = dict(copied + filled)
        self.copied, self.delimiters = dict(copied), delimiters
        self._files = {name: TemplateFile(source, delimiters) for name, source in filled}
        self.templates = [file.template for file in self._files.values()]
        self.texts = {name: file.text for name, file in self._files.items()}

    def source(self, name: str) -> Path | None:
        """The file that will have this name in a run's folder, if there is one."""
        path = Path(name)
        if path in self._sources:
            return self._sources[path] if self._sources[path].is_file() else None
        inside = (
            source / path.relative_to(top)
            for top, source in self.copied.items()
            if path.is_relative_to(top)
        )
        return next((source for source in inside if source.is_file()), None)

    def name(self, source: Path) -> Path | None:
        """The name that this template or copied file will have in a run's folder."""
        return next((name for name, path in self._sources.items() if path.samefile(source)), None)

    def write(self, directory: Path, values: Values) -> Path:
        """Make a new folder in `directory`, filled for these values."""
        decks = {name: file.fill(values) for name, file in self._files.items()}
        folder = directory / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:10]}"
        folder.mkdir(parents=True)
        # Files are copied, not linked, because solvers overwrite their inputs. Folders go first, so
        # that a file or template can replace one of their files.
        for name, source in sorted(self.copied.items(), key=lambda item: len(item[0].parts)):
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy2(source, _cleared(folder / name))
        for name, deck in decks.items():
            path = _cleared(folder / name)
            path.write_bytes(deck)
            if self._files[name].executable:
                path.chmod(path.stat().st_mode | 0o100)
        return folder


def log_tail(folder: Path) -> str:
    """The last lines of each log that has any, to end an error message."""
    text = ""
    for name in (STDOUT, STDERR):
        try:
            with open(folder / name, "rb") as log:
                log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
                tail = log.read(_TAIL_BYTES)
        except OSError:
            continue
        # Without its zero bytes, a UTF-16 log is legible too.
        lines = tail.replace(b"\0", b"").decode(errors="replace").splitlines()
        if lines := [line for line in lines if line.strip()][-_TAIL_LINES:]:
            text += "\n    ".join([f"\nEnd of {name}:", *lines])
    return text


def _cleared(path: Path) -> Path:
    """Make the folder of `path` and remove any file there, which might be read-only."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path


def _locate(sources: Sources, option: str) -> list[tuple[Path, Path]]:
    """Pairs of a name in the run's folder and an absolute path that exists."""
    if isinstance(sources, str | os.PathLike):
        sources = [sources]
    if isinstance(sources, Mapping):
        named = list(sources.items())
    else:
        named = [(os.path.basename(os.path.abspath(source)), source) for source in sources]
    pairs = [(Path(name), Path(source).expanduser().absolute()) for name, source in named]
    for name, source in pairs:
        if name.anchor or ".." in name.parts:
            raise ValueError(
                f"`{option}` maps a name inside the run's folder to a path, "
                f"but {name} is outside that folder."
            )
        if not source.exists():
            raise FileNotFoundError(f"`{option}` has {source}, which does not exist.")
        if option == "templates" and source.is_dir():
            raise IsADirectoryError(
                f"The template {source} is a folder. List it under `files`, and its files "
                "with placeholders under `templates`."
            )
    return pairs
