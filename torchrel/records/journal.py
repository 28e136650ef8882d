"""The journal of a study: an append-only file of JSON lines with one writer at a time."""

import contextlib
import errno
import json
import os
import sys
import weakref
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from torchrel.records import lock
from torchrel.records.values import pack

FORMAT = "torchrel-journal"
VERSION = 1
FILE_NAME = "journal.jsonl"

# Errors that mean that this user may not write to the directory.
_READ_ONLY = {errno.EACCES, errno.EPERM, errno.EROFS}

Record = dict[str, Any]

_writers: "weakref.WeakValueDictionary[Path, Journal]" = weakref.WeakValueDictionary()


class InUseError(RuntimeError):
    """Another writer has the directory."""


class Contents(NamedTuple):
    header: Record
    events: dict[int, Record]  # By line number.
    text: bytes  # The file as it should be: UTF-8, whole lines only.

    @property
    def options(self) -> Record:
        """The settings of the latest run."""
        changes = [event for event in self.events.values() if event["event"] == "options"]
        return (changes or [self.header])[-1]["options"]


def locate(directory: str | os.PathLike[str]) -> Path:
    """The absolute path, which stays right when g changes the working directory."""
    path = Path(directory).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"directory= must name a folder, but {path} is a file.")
    return path


def read(directory: Path) -> Contents | None:
    """The journal in `directory` without a torn last record, or None if there is none."""
    path = directory / FILE_NAME
    raw = path.read_bytes() if path.exists() else b""
    if not raw:
        return None
    if (encoding := json.detect_encoding(raw)) != "utf-8":  # An editor saved it its own way.
        raw = raw.decode(encoding, errors="replace").encode()
    lines = raw.splitlines(keepends=True) or [b""]
    header = _parse(lines[0])
    _check_header(path, header)
    assert header is not None
    # A crash leaves a line without its end, and a power cut may leave zeros.
    if _parse(lines[-1]) is None and (not lines[-1].endswith(b"\n") or b"\0" in lines[-1]):
        lines.pop()
    events = {}
    for number, line in enumerate(lines[1:], start=2):
        if line.strip():
            event = _parse(line)
            if event is None or "event" not in event:
                raise damaged(directory, number, "it is not a JSON record of an event")
            if event["event"] == "options" and not isinstance(event.get("options"), dict):
                raise damaged(directory, number, "it has no options")
            events[number] = event
    text = b"".join(lines)
    return Contents(header, events, text if text.endswith(b"\n") else text + b"\n")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def release() -> str:
    # The package's root imports this module, so its version is looked up late.
    return sys.modules["torchrel"].__version__


def damaged(directory: Path, line: int, reason: str) -> ValueError:
    return ValueError(
        f"Line {line} of {directory / FILE_NAME} is damaged: {reason}. The file was left as it "
        "is. Repair or delete that line, and the rest will be used."
    )


class Journal:
    """The right to write to one directory, held until `close` or the end of the process.

    A later journal on the same directory in this process takes over, because a notebook keeps
    old studies alive out of sight. One that is `busy` is not taken over.

    An existing study in a folder that may not be written to opens without the lock. It can then be
    read, and any write raises the error that the lock met.
    """

    def __init__(self, directory: Path) -> None:
        self.directory, self.path = directory, directory / FILE_NAME
        self._busy, self._size = False, 0
        self._refusal: OSError | None = None
        self._release: weakref.finalize | None = None
        directory.mkdir(parents=True, exist_ok=True)
        in_use = InUseError(
            f"Another study is running in {directory}. Wait for it or stop it, or use another "
            "directory. The commands `torchrel status` and `torchrel report` work beside it."
        )
        if (earlier := _writers.get(directory)) is not None:
            if earlier.busy and earlier.is_open:
                raise in_use
            earlier.close()
        try:
            unlock = lock.acquire(directory)
        except OSError as error:
            if error.errno not in _READ_ONLY or not self.path.exists():
                raise self._unwritable(error) from None
            self._refusal = error.with_traceback(None)
            return
        if unlock is None:
            raise in_use
        self._release = weakref.finalize(self, unlock)
        _writers[directory] = self

    @property
    def is_open(self) -> bool:
        return self._release is not None

    @property
    def busy(self) -> bool:
        """Whether g is being run for this journal. Setting it raises if no run could be kept."""
        return self._busy

    @busy.setter
    def busy(self, busy: bool) -> None:
        self._check_writable()
        self._busy = busy

    def start(self, header: Record) -> None:
        stamp = {"time": now(), "torchrel": release()}
        self._write_whole(_encode([{"format": FORMAT, "version": VERSION} | header | stamp]))

    def resume(self, contents: Contents) -> None:
        if self.is_open and self.path.read_bytes() != contents.text:
            self._write_whole(contents.text)
        self._size = len(contents.text)

    def append(self, events: Sequence[Record]) -> None:
        """Put all of `events` on disk, synced, or none of them."""
        self._check_writable()
        text = _encode(events)
        try:
            with self.path.open("r+b", buffering=0) as file:
                if file.seek(0, os.SEEK_END) != self._size:
                    raise RuntimeError(
                        f"{self.path} was changed while this study had it open. "
                        "Go on with Study.load(directory), or repeat the call of analyze."
                    )
                try:
                    written = 0
                    while written < len(text):
                        written += file.write(text[written:])
                    os.fsync(file.fileno())
                except BaseException:
                    with contextlib.suppress(OSError):
                        file.truncate(self._size)
                    raise
        except OSError as error:
            raise self._unwritable(error) from None
        self._size += len(text)

    def close(self) -> None:
        if self._release is not None:
            self._release()
            self._release = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy is closed: the right to write stays with the original."""
        return self.__dict__ | {"_release": None}

    def _check_writable(self) -> None:
        if self._refusal is not None:
            raise self._unwritable(self._refusal)
        if not self.is_open:
            raise RuntimeError(
                f"This study was closed, or a newer one took over {self.directory}. "
                "Go on with the newer one, or with Study.load(directory)."
            )

    def _write_whole(self, text: bytes) -> None:
        self._check_writable()
        try:
            replace_file(self.path, text)
        except OSError as error:
            raise self._unwritable(error) from None
        # A new name survives a power cut only once its folder is synced; Windows cannot.
        for folder in (self.directory, self.directory.parent):
            with contextlib.suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)
        self._size = len(text)

    def _unwritable(self, error: OSError) -> OSError:
        return OSError(
            error.errno,
            f"Could not write to {self.path}: {error.strerror}. Earlier records are untouched. "
            "Make room or restore access, or move the directory, and resume.",
        )


def replace_file(path: Path, content: bytes) -> None:
    """Write `path` so that a crash leaves either the old content or the new."""
    draft = path.with_name(path.name + ".new")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _encode(records: Sequence[Record]) -> bytes:
    return "".join(json.dumps(record, default=pack) + "\n" for record in records).encode()


def _parse(line: bytes) -> Record | None:
    try:
        record = json.loads(line.decode())
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _check_header(path: Path, header: Record | None) -> None:
    if header is None or header.get("format") != FORMAT:
        raise ValueError(
            f"{path} does not begin with the header of a torchrel journal (one JSON record a "
            "line, in UTF-8). Restore its first line, or use another directory."
        )
    if not isinstance(header.get("version"), int):
        raise ValueError(f"The version in the first line of {path} must be a whole number.")
    if header["version"] != VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, but this release reads "
            f"version {VERSION}. Upgrade to a newer torchrel to open it."
        )
    if "inputs" not in header or not isinstance(header.get("options"), dict):
        raise ValueError(f"The first line of {path} lacks the inputs or the options. Restore it.")
