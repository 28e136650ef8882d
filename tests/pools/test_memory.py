import psutil
import pytest
import torch

import torchrel as tr
from tests.simulated_cuda import MEMORY, SimulatedCuda
from torchrel.pools import memory

GB = 2**30
# The process's groups, the files under the mount, and the least limit.
LAYOUTS = {
    "docker, version 2": ("0::/", {"memory.max": GB}, GB),
    "slurm, version 2": (
        "0::/slurm/job_7/step_0",
        {"slurm/job_7/memory.max": 2 * GB, "slurm/job_7/step_0/memory.max": "max"},
        2 * GB,
    ),
    "docker, version 1": ("4:memory:/docker/ab\n0::/", {"memory/memory.limit_in_bytes": GB}, GB),
    "slurm, version 1": (
        "5:cpu,cpuacct:/other\n4:memory:/job:7",
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/job:7/memory.limit_in_bytes": 3 * GB,
            "memory/other/memory.limit_in_bytes": GB,
        },
        3 * GB,
    ),
    "no limit": ("0::/user", {"user/memory.max": "max"}, None),
}


@pytest.mark.parametrize(("groups", "files", "least"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_limits_of_a_group_and_its_parents_are_found(groups, files, least, tmp_path):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory.cgroup_limits(tmp_path), default=None) == least


def test_a_system_without_control_groups_has_no_such_limit(tmp_path):
    assert not list(memory.cgroup_limits(tmp_path))


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_pool_beyond_the_groups_limit_is_refused_at_once(device, monkeypatch):
    def study(size):
        method = tr.paper_method(pool_size=size)
        return tr.Study(tr.Inputs.standard_normal(2), method=method, device=device)

    monkeypatch.setattr(memory, "cgroup_limits", lambda: [GB])
    with SimulatedCuda():
        study(1_000_000)
        with pytest.raises(ValueError, match="limit of the job or container"):
            study(5_000_000)


def test_a_gpu_smaller_than_the_host_sets_the_limit(monkeypatch):
    large = psutil.virtual_memory()._replace(total=10 * MEMORY)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: large)
    monkeypatch.setattr(memory, "cgroup_limits", list)
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    with SimulatedCuda():
        assert memory.usable_memory(torch.device("cuda")) == MEMORY


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs limits on the address space")
def test_a_limit_on_the_address_space_leaves_what_is_not_yet_mapped(monkeypatch):
    limit = psutil.Process().memory_info().vms + GB // 2
    monkeypatch.setattr(psutil.Process, "rlimit", lambda process, kind: (limit, limit))
    assert memory.usable_memory(torch.device("cpu")) == pytest.approx(GB / 2, rel=0.05)
