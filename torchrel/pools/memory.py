"""How much memory this process may use, which in a container or a job is not the machine's."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

# What Python, torch and BoTorch take before any work.
_LIBRARIES = 400 * 2**20


def usable_memory(device: torch.device) -> int:
    """In bytes, for work that is held both on `device` and on the host."""
    limits = [limit - _LIBRARIES for limit in (psutil.virtual_memory().total, *cgroup_limits())]
    if hasattr(psutil, "RLIMIT_AS"):
        # `ulimit -v` counts all that is mapped, which for torch can be gigabytes.
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(limit - process.memory_info().vms)
    if device.type == "cuda":
        limits.append(torch.cuda.get_device_properties(device).total_memory)
    # A process that runs at all has room for an ordinary pool.
    return max(min(limits), _LIBRARIES // 4)


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Those of this process's control groups and their parents, as Docker and Slurm set them."""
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
        # A container may see its own group at the top, and none of those on the path.
        for folder in (group, *group.parents):
            # No limit is written "max".
            with contextlib.suppress(OSError, ValueError):
                yield int((mount / folder / name).read_text())
