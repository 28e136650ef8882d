import re
import runpy
from pathlib import Path

import pytest
import torch

EXAMPLE = Path(__file__).parents[2] / "examples" / "botorch_loop.py"


def test_the_plain_botorch_loop_finds_the_pf_of_its_pool(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(EXAMPLE)])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        runpy.run_path(str(EXAMPLE), run_name="__main__")
    *_, found, true = map(float, re.findall(r"Pf ([\d.]+)", capsys.readouterr().out))
    assert found == pytest.approx(true, rel=0.1)
