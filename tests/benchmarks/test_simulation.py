import pytest

from benchmarks.simulation import report


def test_the_peers_cost_is_scaled_to_an_equal_error():
    ours = {"problem": "truss", "status": "converged", "covers": True, "calls": 100}
    costs = {"cpu_seconds": 3.0, "peer_calls": 50, "peer_cpu_seconds": 1.0}
    runs = [ours | costs | {"error": sign * 0.01, "peer_error": 0.1} for sign in (1, -1)]
    stuck = runs[0] | {"problem": "jump", "peer_error": None}
    found = {each.name: each.value for each in report.measures([*runs, stuck])}
    at = "subset sampling's at our measured error"
    assert (found[f"Calls / {at}"], found[f"CPU time / {at}"]) == pytest.approx((0.02, 0.03))
