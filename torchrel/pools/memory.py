"""The memory that this process may use. In a container or a job it is less than the machine's."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

# The bytes that Python, torch and BoTorch take before any work is done.
_LIBRARIES = 400 * 2**20


def usable_memory(device: torch.device) -> int:
    """The bytes that are available for data which are held both on `device` and on the host."""
    limits = [limit - _LIBRARIES for limit in (psutil.virtual_memory().total, *cgroup_limits())]
    if hasattr(psutil, "RLIMIT_AS"):
        # `ulimit -v` limits the address space, of which torch has already mapped gigabytes.
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(limit - process.memory_info().vms)
    if device.type == "cuda":
        limits.append(torch.cuda.get_device_properties(device).total_memory)
    # The floor keeps a tight or misreported limit from refusing a pool of ordinary size.
    return max(min(limits), _LIBRARIES // 4)


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Read the memory limits that Docker or Slurm has set through Linux control groups.

    Args:
        root: The root of the file system.

    Yields:
        The limit in bytes of each group of this process, and of each of its parents.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            mount, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = root / "sys/fs/cgroup" / controllers, "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        # Inside a container, its own group may be mounted as the root, with no folders below it.
        for folder in (group, *group.parents):
            # A group without a limit has the word "max" in its file.
            with contextlib.suppress(OSError, ValueError):
                yield int((mount / folder / name).read_text())
