"""The part that docs/architecture.md shows needs nothing but its own file."""

import re
from pathlib import Path
from unittest import mock

import torch

import torchrel as tr
from tests.models.reference import data_of, points
from torchrel.models.gp.parts import PART_TYPES

PAGE = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_the_part_in_the_manual_wins_on_a_random_walk_and_is_restored_from_its_state():
    u = torch.linspace(-3, 3, 200, dtype=torch.float64).unsqueeze(1)
    u = (u + 0.015 * points(200, 1, seed=1)).sort(0).values
    walk = (points(199, 1) * u.diff(dim=0).sqrt()).cumsum(0)[:, 0]
    training, surrogate = data_of(u[1:], 30 + walk), tr.AutoKriging()
    with mock.patch.dict(PART_TYPES):
        exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {"__name__": "builtins"})
        fitted, state = surrogate.fit(training, None)
        restored = surrogate.rebuild(training, state)
    assert "rough part" in fitted.description
    # Between two points of a random walk, the best prediction is the straight line.
    middles, line = (u[1:-1] + u[2:]) / 2, 30 + (walk[:-1] + walk[1:]) / 2
    assert (restored.median(middles) - line).abs().max() < 0.02
    assert fitted.model().posterior(middles[:3]).variance.min() > 0
