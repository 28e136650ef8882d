import pytest
import torch

from benchmarks import default_method
from benchmarks.harness import claim
from benchmarks.paper import rastrigin
from benchmarks.store import Store

RUNS = [{"seed": seed} for seed in range(4)]


@pytest.fixture
def store(tmp_path):
    return Store("runs", key=("seed",), directory=tmp_path)


def test_a_benchmark_resumes_with_the_run_that_was_interrupted(store):
    first = claim(store, RUNS)
    store.append(next(first))
    assert next(first) == RUNS[1]
    first.close()
    assert list(claim(store, RUNS)) == RUNS[1:]


def test_two_workers_skip_what_the_other_holds_or_has_finished_meanwhile(store):
    slow, quick = claim(store, RUNS), claim(store, RUNS)
    assert next(slow) == RUNS[0]
    for expected in RUNS[1:]:
        assert next(quick) == expected
        store.append(expected)
    assert list(quick) == []
    assert list(slow) == []


def test_seeds_go_in_order_and_each_problem_gets_its_number():
    names = ["truss", "lognormal_sum_40", "fan", "band"]
    seeds = {name: default_method.usual_seeds(name) for name in names}
    assert list(seeds.values()) == [20, 10, 10, 20]
    runs = default_method.schedule(seeds, 1, "cpu")
    assert [run["seed"] for run in runs] == sorted(2 * [*range(20), *range(10)])
    assert [run["problem"] for run in runs[-2:]] == ["truss", "band"]


def test_a_run_past_its_time_limit_is_cut_and_keeps_its_cost():
    record = default_method.measure("rastrigin_rotated", 1, 0, "cpu", time_limit=0.2)
    assert (record["status"], record["pf"]) == ("timed_out", None)
    assert record["cpu_seconds"] > 0


def test_time_per_iteration_leaves_out_the_design_and_later_points():
    pauses = [(0, 9.0), (12, 1.0), (100, 3.0), (101, 9.0)]
    assert default_method.seconds_per_iteration(pauses, 12, 100) == 2.0


@pytest.mark.filterwarnings("ignore::torchrel.ReliabilityWarning")
def test_a_seed_gives_every_criterion_the_same_pool_and_initial_design():
    cases = [("wco", 0), ("eff", 0), ("sur", 0), ("wco", 1)]
    first, *same, other = (rastrigin.solve(*case, "cpu", max_calls=13)[0] for case in cases)
    for result in same:
        assert torch.equal(result.pool.x, first.pool.x)
        assert torch.equal(result.X[:12], first.X[:12])
    assert not torch.equal(other.pool.x, first.pool.x)
