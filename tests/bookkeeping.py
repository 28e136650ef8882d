"""Cheap problems and small tools for the tests of studies, journals and executors."""

import json
import math
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest
from scipy import stats

from torchrel.inputs import Gumbel, Inputs, LogNormal, Normal

small_budgets = pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")

PLANE_INPUTS = Inputs.standard_normal(2)
PLANE_PF = stats.norm.cdf(-2)


ROD_INPUTS = Inputs(
    {
        "fy": LogNormal(mean=400, cov=0.07),
        "d": Normal(mean=30, std=0.5),
        "P": Gumbel(mean=120, std=20),
    }
)
ROD_PF = 4.0e-5


def rod(fy, d, P):
    return fy * math.pi * d**2 / 4000 - P


def plane(x1, x2):
    return 2 - (x1 + x2) / math.sqrt(2)


def wavy(x1, x2):
    """Needs far more calls than the small budgets of these tests."""
    return 2 - x2 + math.sin(3 * x1) + 0.5 * math.cos(4 * x2 + x1)


def values(g, X):
    return [g(*row) for row in X.tolist()]


class Counted:
    """`g`, with a list of its calls, and with `faults[i]` raised or returned at call i."""

    def __init__(self, g, faults=None):
        self.g, self.faults, self.calls = g, faults or {}, []

    def __call__(self, x1, x2):
        self.calls.append([x1, x2])
        output = self.faults.get(len(self.calls), self.g(x1, x2))
        if isinstance(output, BaseException):
            raise output
        return output


def records(directory, event):
    """Events of one kind, read without torchrel."""
    lines = (directory / "journal.jsonl").read_text().split("\n")[1:-1]
    return [record for record in map(json.loads, lines) if record["event"] == event]


def start_script(folder, source, **options):
    script = folder / "script.py"
    script.write_text(textwrap.dedent(source))
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.getenv("PYTHONPATH")]))
    env = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
    return subprocess.Popen([sys.executable, script], cwd=folder, env=env, **options)


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
