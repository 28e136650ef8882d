"""The lock that allows only one process at a time to write to a study's directory."""

import contextlib
import errno
import json
import logging
import socket
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

_log = logging.getLogger("torchrel")

# The errors of a file system that has no locks: Lustre without its flock option, NFS without its
# lock daemon, and some FUSE mounts.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP}


def acquire(directory: Path) -> Callable[[], object] | None:
    """Try to lock a directory, without waiting.

    Args:
        directory: The study's folder, which must exist.

    Returns:
        A function that releases the lock, or None if another process holds it.
    """
    if not _has_locks(directory):
        return _register_writer(directory / "writer.json")
    lock = FileLock(directory / "lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock.release


def _has_locks(directory: Path) -> bool:
    """Whether the directory's file system supports locks.

    Where it does not, filelock falls back on a marker file, which would never be removed if the
    writer's machine died. So this is tested before filelock is used.
    """
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=directory) as probe:
            try:
                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _NO_LOCKS
    return True


def _register_writer(file: Path) -> Callable[[], object] | None:
    """Stand in for a lock: name this process in `file`, unless the one named there is alive.

    Returns:
        As `acquire`.
    """
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, psutil.Error):
        writer = json.loads(file.read_text())
        if writer["host"] != socket.gethostname():
            # Going on is safe for the data, since a journal is never appended to if another
            # process has changed it.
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
    file.write_text(signature := json.dumps(_signature(psutil.Process())))

    def release() -> None:
        with contextlib.suppress(OSError):
            if file.read_text() == signature:
                file.unlink()

    return release


def _signature(process: psutil.Process) -> dict[str, object]:
    """Identify a process. Its start time tells it from a later one that reuses its id."""
    return {"host": socket.gethostname(), "pid": process.pid, "started": process.create_time()}
