from benchmarks.peers.reliability import next_run

RUNS = [{"problem": name, "setting": "best", "seed": seed} for seed in (0, 1) for name in "ab"]
SEED_0 = [
    RUNS[0] | {"status": "timed_out", "time_limit": 40, "trace": []},
    RUNS[1] | {"status": "converged", "time_limit": 40, "trace": []},
]


def test_further_seeds_of_a_case_that_timed_out_come_last():
    assert next_run(RUNS, [], 40) == RUNS[0]
    assert next_run(RUNS, SEED_0, 40) == RUNS[3]
    assert next_run(RUNS[:3], SEED_0, 40) == RUNS[2]


def test_a_run_that_timed_out_is_repeated_only_under_a_longer_limit():
    assert next_run(RUNS[:2], SEED_0, 40) is None
    assert next_run(RUNS[:2], SEED_0, 100) == RUNS[0]


def test_a_stored_run_without_a_trace_is_repeated():
    assert next_run(RUNS[:1], [RUNS[0] | {"status": "converged", "time_limit": 40}], 40) == RUNS[0]
