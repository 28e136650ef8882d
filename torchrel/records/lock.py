"""The lock that gives a study's directory one writer at a time."""

import contextlib
import errno
import json
import logging
import socket
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

_log = logging.getLogger("torchrel")

# What Lustre without its flock option says, NFS without its lock daemon, and some FUSE mounts.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP}


def acquire(directory: Path) -> Callable[[], object] | None:
    """The function that releases the lock, or None if another process holds it."""
    if not _has_locks(directory):
        return _sign(directory / "writer.json")
    lock = FileLock(directory / "lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock.release


def _has_locks(directory: Path) -> bool:
    """Asked first, since filelock's own fallback never frees the lock of a dead node."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=directory) as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_LOCKS
    return True


def _sign(file: Path) -> Callable[[], object] | None:
    """Name this process as the writer, unless the one named is seen to be alive."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, psutil.Error):
        writer = json.loads(file.read_text())
        if writer["host"] != socket.gethostname():
            # The journal still refuses to append to what another has changed.
            _log.warning(
                "%s has no file locks, and its last writer, on %s, did not close it. Going on: "
                "make sure that no study is still running there.",
                file.parent,
                writer["host"],
            )
        else:
            process = psutil.Process(writer["pid"])
            if process.status() != psutil.STATUS_ZOMBIE and _signature(process) == writer:
                return None
    signature = json.dumps(_signature(psutil.Process()))
    file.write_text(signature)
    return partial(_unsign, file, signature)


def _unsign(file: Path, signature: str) -> None:
    with contextlib.suppress(OSError):
        if file.read_text() == signature:
            file.unlink()


def _signature(process: psutil.Process) -> dict[str, object]:
    return {"host": socket.gethostname(), "pid": process.pid, "started": process.create_time()}
