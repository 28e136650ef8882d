"""A `Criterion` defaults to another criterion than the default method, which the manual states."""

from pathlib import Path

import torchrel as tr


def test_the_manual_names_the_criterion_where_it_sets_a_batch_rule():
    assert tr.Criterion(batch="mape").name == "wco" and tr.Method().criterion.name == "sur"
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text(encoding="utf-8")
    assert 'tr.Criterion("sur", batch="mape")' in page
