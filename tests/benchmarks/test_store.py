from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.store import Store


@pytest.fixture
def store(tmp_path):
    return Store("runs", key=("problem", "seed"), directory=tmp_path / "results")


def test_a_run_is_found_by_its_key_and_its_latest_record_wins(store):
    run = {"problem": "truss", "seed": 0}
    assert run not in store
    store.append(run | {"calls": 1})
    store.append(run | {"calls": 2})
    assert run in store
    assert run | {"seed": 1} not in store
    assert store.records() == [run | {"calls": 2}]


def test_a_torn_line_costs_only_its_own_run(store):
    store.append({"problem": "truss", "seed": 0})
    with store.path.open("a") as file:
        file.write('{"problem": "tru')
    store.append({"problem": "truss", "seed": 2})
    assert [record["seed"] for record in store.records()] == [0, 2]


def test_a_record_without_its_key_is_not_written(store):
    with pytest.raises(KeyError, match="seed"):
        store.append({"problem": "truss"})
    assert store.records() == []


def test_writers_at_once_lose_nothing(store):
    with ThreadPoolExecutor(4) as writers:
        list(writers.map(store.append, [{"problem": "x" * 9000, "seed": i} for i in range(60)]))
    assert sorted(record["seed"] for record in store.records()) == list(range(60))
