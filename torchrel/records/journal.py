"""The journal of a study: an append-only file of JSON lines with one writer at a time."""

import contextlib
import errno
import json
import os
import sys
import weakref
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from torchrel.records import lock
from torchrel.records.values import BOUND_FIELDS, pack

FORMAT = "torchrel-journal"
# Every release reads version 1, so a journal keeps it until one of its lines needs version 2.
_VERSIONS = (1, 2)
FILE_NAME = "journal.jsonl"

# Errors that mean that this user may not write to the directory.
_READ_ONLY = {errno.EACCES, errno.EPERM, errno.EROFS}

Record = dict[str, Any]

# The journals that this process has opened, by directory.
_writers: "weakref.WeakValueDictionary[Path, Journal]" = weakref.WeakValueDictionary()


class InUseError(RuntimeError):
    """Another study is writing to the directory."""


class Contents(NamedTuple):
    """What a journal holds.

    Attributes:
        header: The first line, with the study's inputs and its first options.
        events: The later lines, by their line numbers.
        text: What the file must hold before anything is appended: whole lines, in UTF-8.
    """

    header: Record
    events: dict[int, Record]
    text: bytes

    @property
    def options(self) -> Record:
        """The options that the study was last opened with."""
        changes = [event for event in self.events.values() if event["event"] == "options"]
        return (changes or [self.header])[-1]["options"]


def locate(directory: str | os.PathLike[str]) -> Path:
    """Resolve the option `directory`.

    Args:
        directory: A study's folder, which need not exist yet.

    Returns:
        The absolute path, which stays right if g changes the working directory.
    """
    path = Path(directory).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"A study's directory must name a folder, but {path} is a file.")
    return path


def new(inputs: Record, options: Record) -> Contents:
    """Make the contents of a new study's journal.

    Args:
        inputs: The description of the study's inputs.
        options: The description of its options.

    Returns:
        A header without events. Nothing is written.
    """
    version = _version_for({"options": options})
    header = {"format": FORMAT, "version": version, "inputs": inputs, "options": options}
    header |= {"time": now(), "torchrel": release()}
    return Contents(header, {}, _encode([header]))


def read(directory: Path) -> Contents | None:
    """Read a study's journal. This takes no lock.

    Args:
        directory: The study's folder.

    Returns:
        The contents, without a last line that a crash left incomplete. None if there is no journal.

    Raises:
        ValueError: Any other line is damaged, or the format is not one that this release reads.
    """
    path = directory / FILE_NAME
    raw = path.read_bytes() if path.exists() else b""
    if not raw:
        return None
    if (encoding := json.detect_encoding(raw)) != "utf-8":  # An editor has saved it anew.
        raw = raw.decode(encoding, errors="replace").encode()
    lines = raw.splitlines(keepends=True) or [b""]
    _check_header(path, header := _parse(lines[0]))
    # A crash leaves a line without its end, and a power cut may leave zeros.
    if not _parse(lines[-1]) and (not lines[-1].endswith(b"\n") or b"\0" in lines[-1]):
        lines.pop()
    events = {}
    for number, line in enumerate(lines[1:], start=2):
        if line.strip():
            events[number] = event = _parse(line)
            if "event" not in event:
                raise damaged(directory, number, "it is not a JSON record of an event")
            if event["event"] == "options" and not isinstance(event.get("options"), dict):
                raise damaged(directory, number, "it has no options")
    text = b"".join(lines)
    return Contents(header, events, text if text.endswith(b"\n") else text + b"\n")


def now() -> str:
    """Return the present time, in ISO 8601 and UTC."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def release() -> str:
    """Return the version of torchrel."""
    # The package's root imports this module, so its version is looked up late.
    return sys.modules["torchrel"].__version__


def damaged(directory: Path, line: int, reason: str) -> ValueError:
    """Make the error for a line of a journal that cannot be used.

    Args:
        directory: The study's folder.
        line: The line's number, from 1.
        reason: What is wrong with it, as a clause.

    Returns:
        The error, for the caller to raise.
    """
    return ValueError(
        f"Line {line} of {directory / FILE_NAME} is damaged: {reason.rstrip('.')}. The file was "
        "left as it is. Repair or delete that line, and the rest will be used."
    )


class Journal:
    """Writes a study's journal, and holds its directory's lock until `close` or the process ends.

    If this process opens the directory again, the new journal takes the lock over and this one is
    closed. That is because a notebook keeps old studies alive where the user cannot close them.

    An existing study in a read-only folder opens without the lock, so that it can be read. Every
    attempt to write then raises the error that came from taking the lock.

    Args:
        directory: The study's folder. It is made if need be.

    Attributes:
        busy: Whether g is being run for this study. No other journal can then take over.

    Raises:
        InUseError: Another process has the lock, or a busy study of this process.
    """

    def __init__(self, directory: Path) -> None:
        self.directory, self.path = directory, directory / FILE_NAME
        self.busy, self._size, self._version = False, 0, 1
        self._read_only: OSError | None = None
        self._release: weakref.finalize | None = None
        directory.mkdir(parents=True, exist_ok=True)
        earlier, unlock = _writers.get(directory), None
        if earlier is not None and not earlier.busy:
            earlier.close()
        with self._explaining_errors():
            try:
                unlock = None if earlier and earlier.is_open else lock.acquire(directory)
            except OSError as error:
                if error.errno not in _READ_ONLY or not self.path.exists():
                    raise
                self._read_only = error.with_traceback(None)
                return
        if unlock is None:
            raise InUseError(
                f"Another study is running in {directory}. Wait for it or stop it, or use another "
                "directory. The commands `torchrel status` and `torchrel report` work beside it."
            )
        self._release = weakref.finalize(self, unlock)
        _writers[directory] = self

    @property
    def is_open(self) -> bool:
        """Whether this journal holds the lock."""
        return self._release is not None

    def begin(self, contents: Contents) -> None:
        """Prepare for appending: create the file, or repair its last line or its encoding.

        Args:
            contents: What `read` or `new` returned after this journal had taken the lock.
        """
        self._size, self._version = len(contents.text), contents.header["version"]
        if self.is_open and not (self.path.exists() and self.path.read_bytes() == contents.text):
            self._rewrite(contents.text)

    def _rewrite(self, text: bytes) -> None:
        with self._explaining_errors():
            replace_file(self.path, text)
        self._size = len(text)
        # A new file survives a power cut only once its folder is synced. Windows cannot do that.
        for folder in (self.directory, self.directory.parent):
            with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
                opened.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                os.fsync(descriptor)

    def append(self, events: Sequence[Record]) -> None:
        """Write events and sync them to disk. After an error, the file has none of them.

        Args:
            events: The records to add, each of which becomes one line.
        """
        self.check_writable()
        if (version := max(map(_version_for, events), default=1)) > self._version:
            self._raise_version(version)
        text = _encode(events)
        with self._explaining_errors(), self.path.open("r+b", buffering=0) as file:
            self._check_size(file.seek(0, os.SEEK_END))
            try:
                written = 0
                while written < len(text):
                    written += file.write(text[written:])
                os.fsync(file.fileno())
            except BaseException:
                with contextlib.suppress(OSError):
                    file.truncate(self._size)
                raise
        self._size += len(text)

    def _raise_version(self, version: int) -> None:
        with self._explaining_errors():
            text = self.path.read_bytes()
        self._check_size(len(text))
        header, *events = text.splitlines(keepends=True)
        self._rewrite(b"".join([_encode([_parse(header) | {"version": version}]), *events]))
        self._version = version

    def _check_size(self, size: int) -> None:
        if size != self._size:
            raise RuntimeError(
                f"{self.path} was changed while this study had it open. "
                "Go on with Study.load(directory), or repeat the call of analyze."
            )

    def check_writable(self) -> None:
        """Raise OSError if the folder is read-only, and RuntimeError if the journal is closed."""
        if self._read_only is not None:
            with self._explaining_errors():
                raise self._read_only
        if not self.is_open:
            raise RuntimeError(
                f"This study was closed, or a newer one took over {self.directory}. "
                "Go on with the newer one, or with Study.load(directory)."
            )

    def close(self) -> None:
        """Release the lock. Closing again does nothing."""
        if self._release is not None:
            self._release()
            self._release = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickled copy is closed, because the lock stays with the original."""
        return self.__dict__ | {"_release": None}

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        """Add the file's name and a cure to an OSError that is raised inside the block."""
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to {self.path}: {error.strerror}. Earlier records are untouched. "
                "Make room or restore access, or move the directory, and resume.",
            ) from None


def replace_file(path: Path, content: bytes) -> None:
    """Write a file so that a crash leaves either its old content or the new one.

    Args:
        path: The file, which need not exist.
        content: All that it is to hold.
    """
    draft = path.with_name(path.name + ".new")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _version_for(record: Record) -> int:
    """The oldest version of the format that can hold this header or event.

    A reader of version 1 would mistake a bound for a value, a coarse run for one of g, and evidence
    (the option `given`) for a margin. It would also ignore gradients.
    """
    has_later_field = not record.keys().isdisjoint({*BOUND_FIELDS, "gradients", "source"})
    return 2 if has_later_field or "given" in record.get("options", ()) else 1


def _encode(records: Sequence[Record]) -> bytes:
    return "".join(json.dumps(record, default=pack) + "\n" for record in records).encode()


def _parse(line: bytes) -> Record:
    """Return the JSON object on a line, or an empty one if the line holds anything else."""
    with contextlib.suppress(ValueError):
        if isinstance(record := json.loads(line.decode()), dict):
            return record
    return {}


def _check_header(path: Path, header: Record) -> None:
    if header.get("format") != FORMAT:
        raise ValueError(
            f"{path} does not begin with the header of a torchrel journal (one JSON record a "
            "line, in UTF-8). Restore its first line, or use another directory."
        )
    if not isinstance(header.get("version"), int):
        raise ValueError(f"The version in the first line of {path} must be a whole number.")
    if header["version"] not in _VERSIONS:
        raise ValueError(
            f"{path} has format version {header['version']}, but this release reads "
            f"versions up to {max(_VERSIONS)}. Upgrade to a newer torchrel to open it."
        )
    if "inputs" not in header or not isinstance(header.get("options"), dict):
        raise ValueError(f"The first line of {path} lacks the inputs or the options. Restore it.")
