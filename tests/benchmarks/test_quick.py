import pytest
import torch
from threadpoolctl import threadpool_limits

from benchmarks import quick
from benchmarks.default_method import names_in
from tests.truth import roughly
from torchrel import problems


def run(problem, seed, calls, off=0.0, status="converged"):
    pf = problems.get(problem).pf * (1 + off)
    key = {"problem": problem, "batch_size": 1, "seed": seed, "device": "cpu"}
    outcome = {"pf": pf, "interval": [0.95 * pf, 1.05 * pf], "status": status}
    return key | outcome | {"calls": calls, "cpu_seconds": 2.0}


@pytest.fixture
def threads_restored():
    threads = torch.get_num_threads()
    with threadpool_limits(None):
        yield
    torch.set_num_threads(threads)


def test_only_the_same_seeds_are_compared_and_a_new_problem_stands_alone():
    earlier = [run("truss", 0, 40), run("truss", 1, 400), run("jump", 0, 60)]
    new = [run("truss", 0, 20, off=0.3), run("fan", 0, 250, status="max_calls")]
    lines = [" ".join(line.split()) for line in quick.comparison(new, earlier).splitlines()]
    assert lines[1:] == [
        "truss 1 54 40 → 20 1 → 0 1 → 0 0 → 1 2 → 2",
        "fan 1 20 250 0 1 0 2",
        "All that both have 1 – 40 → 20 1 → 0 1 → 0 0 → 1 2 → 2",
        "All 2 – 135 0 1 1 4",
        "Calls / earlier calls, geometric mean: 0.50",
        "CPU seconds / earlier CPU seconds: 1.00",
        "max_calls: fan 0",
    ]


def test_a_run_is_saved_with_its_cost_and_not_done_twice(tmp_path, capsys, threads_restored):
    output = tmp_path / "runs.jsonl"
    arguments = ["--problems", "resonance", "--seeds", "1", "--processes", "1"]
    for _ in range(2):
        quick.main([*arguments, "--output", str(output)])
    assert len(output.read_text().splitlines()) == 1
    (record,) = quick.store_at(str(output)).records()
    assert record["pf"] == roughly(problems.get("resonance").pf)
    assert record["cpu_seconds"] > 0
    assert "1 of 1 runs" in capsys.readouterr().out


def test_another_checkout_makes_the_same_runs_beside_ours(tmp_path, capsys, threads_restored):
    checkout, output = str(quick.OUTPUTS.parents[1]), str(tmp_path / "runs.jsonl")
    quick.main(
        ["--problems", "resonance", "--seeds", "1", "--output", output, "--beside", checkout]
    )
    (theirs,) = quick.store_at(str(tmp_path / "runs-beside.jsonl")).records()
    assert theirs["problem"] == "resonance" and theirs["cpu_seconds"] > 0
    assert f"{theirs['calls']} → " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--compare=none.jsonl", "no file"),
        ("--output=a.txt", ".jsonl"),
        ("--beside=docs", "no checkout"),
    ],
)
def test_a_bad_file_is_refused_before_any_run(option, message, capsys):
    with pytest.raises(SystemExit):
        quick.main([option])
    assert message in capsys.readouterr().err


def test_no_problem_of_the_quick_benchmark_is_held_out():
    assert set(quick.PROBLEMS) <= set(names_in("standard", "extra", "system", "solver"))
