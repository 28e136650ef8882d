"""Arrays of margins: their names, their forms, and their trip through the journal."""

import base64
import zlib
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
import torch

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, records, small_budgets
from torchrel.records.margins import Margins

pytestmark = small_budgets

X = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
STRESS, SAG = np.arange(12.0).reshape(3, 4), np.array([7.0, 8.0, 9.0])
MIXED = Margins.of([("stress", (3,)), ("sag", ()), ("time", (2, 2))])
VECTOR = Margins.of([("g", (3,))])


def test_members_are_named_in_order_and_found_again():
    names = ["stress[0]", "stress[1]", "stress[2]", "sag"]
    names += ["time[0, 0]", "time[0, 1]", "time[1, 0]", "time[1, 1]"]
    assert list(MIXED) == [MIXED[k] for k in range(8)] == names
    assert [MIXED.index(name) for name in names] == list(range(8))
    assert list(VECTOR) == ["g1", "g2", "g3"] and VECTOR.index("g3") == 2
    assert not any(name in MIXED for name in ("stress[3]", "sag[0]", "time[1]", "stress", "g1"))
    assert not any(name in VECTOR for name in ("g0", "g4", "g01"))


@pytest.mark.parametrize(
    ("margins", "system", "expected"),
    [
        (MIXED, None, [[[0, 1, 2]], [[3]], [[4, 5, 6, 7]]]),
        (MIXED, "parallel", [[[0, 1, 2], [3], [4, 5, 6, 7]]]),
        (MIXED, [["sag", "stress"], ["time[1,0]"]], [[[0, 1, 2], [3]], [[6]]]),
        (VECTOR, "series", [[[0, 1, 2]]]),
        (VECTOR, "parallel", [[[0], [1], [2]]]),
        (VECTOR, [["g1", "g3"]], [[[0], [2]]]),
    ],
)
def test_a_system_becomes_cut_sets_of_columns(margins, system, expected):
    assert [[list(member) for member in cut] for cut in margins.cut_sets(system)] == expected


@pytest.mark.parametrize(
    "y",
    [
        {"stress": STRESS, "sag": SAG},
        {"stress": torch.tensor(STRESS, dtype=torch.float32), "sag": SAG[:, None]},
        {"stress": list(STRESS), "sag": pd.Series(SAG)},
        [{"stress": row.tolist(), "sag": sag} for row, sag in zip(STRESS, SAG, strict=True)],
        [
            {"stress": pd.Series(STRESS[0]), "sag": 7},
            {"sag": 8, "stress": STRESS[1][:, None]},
            {"sag": 9} | {f"stress[{k}]": STRESS[2, k] for k in range(4)},
        ],
    ],
)
def test_every_form_of_an_array_gives_the_same_values_and_needs_no_system(y, tmp_path):
    tr.Study(PLANE_INPUTS, directory=tmp_path).tell(X, y)
    told = tr.Study.load(tmp_path).data[1]
    assert list(told) == ["stress", "sag"]
    assert (told["stress"].tolist(), told["sag"].tolist()) == (STRESS.tolist(), SAG.tolist())


@pytest.mark.parametrize("name", ["g{}", "stress[{}]"])
def test_a_wide_table_of_members_is_one_array(name, tmp_path):
    first = 1 if name == "g{}" else 0
    table = pd.DataFrame({name.format(first + k): SAG + k for k in range(100)})
    tr.Study(PLANE_INPUTS, system="series", directory=tmp_path).tell(X, table)
    (array,) = records(tmp_path, "tell")[0]["arrays"].values()
    assert array["shape"] == [100]


def test_a_plain_vector_of_any_length_keeps_its_names_and_needs_a_system(tmp_path):
    with pytest.raises(ValueError, match=r"1000 margins \(g1 … g1000\), so say how"):
        tr.Study(PLANE_INPUTS, directory=tmp_path).tell(X[0], np.arange(1000))
    assert tr.Study.load(tmp_path, system="series").data[1]["g1000"].tolist() == [999]


def test_100_000_margins_are_stored_compactly_and_to_the_bit(tmp_path):
    stress = np.random.default_rng(0).standard_normal((3, 1000, 100))
    stress[0, 0, :3] = 5e-324, -0.0, np.finfo(float).max
    for _ in range(2):
        result = tr.analyze(
            lambda x1, x2: 1 / 0,
            PLANE_INPUTS,
            data=(X, {"stress": stress}),
            max_calls=3,
            directory=tmp_path,
        )
    assert result.n_calls == 3
    assert tr.Study.load(tmp_path).data[1]["stress"].numpy().tobytes() == stress.tobytes()
    assert (tmp_path / "journal.jsonl").stat().st_size < 11 * stress.size
    event = records(tmp_path, "tell")[1]
    packed = base64.b64decode(event["arrays"]["stress"]["data"])
    assert np.array_equal(np.frombuffer(zlib.decompress(packed), "<f8"), stress[1].ravel())
    assert event["y"] == {"stress": stress[1].min()}


def test_an_array_that_g_fills_again_is_copied():
    study, work = tr.Study(PLANE_INPUTS), np.zeros(4)
    for point, row in zip(X, STRESS, strict=True):
        work[:] = row
        study.tell(point, {"stress": work})
    assert study.data[1]["stress"].tolist() == STRESS.tolist()


def test_members_that_are_not_finite_fail_the_run_with_a_short_reason(tmp_path):
    broken = np.ma.masked_greater(np.arange(500.0), 1)
    with tr.Study(PLANE_INPUTS, directory=tmp_path) as study:
        study.tell(X, {"stress": [broken, None, np.ones(500)]})
    assert study.data[1]["stress"].isnan().all(1).tolist() == [True, True, False]
    reason = records(tmp_path, "tell")[0]["error"]
    assert reason.startswith("stress[2] is nan, ") and reason.endswith("and 488 more")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"data": "', '"data": "AAAA', "cannot be unpacked"),
        ('"shape": [4]', '"shape": [5]', "cannot be unpacked"),
        ('{"stress": 0.0}', '{"stress": 1.0}', "not the least member"),
    ],
)
def test_a_damaged_array_is_refused_with_its_line(old, new, message, tmp_path):
    tr.Study(PLANE_INPUTS, directory=tmp_path).tell(X, {"stress": STRESS})
    file = tmp_path / "journal.jsonl"
    file.write_text(file.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=f"Line 2 .*{message}"):
        tr.Study.load(tmp_path)


def test_the_journal_has_the_release_and_the_time_and_duration_of_each_run(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def g(x1, x2):
        clock[0] += 3600
        return 1.0

    started = datetime.now(UTC).replace(microsecond=0)
    tr.analyze(g, PLANE_INPUTS, max_calls=2, directory=tmp_path)
    for event in records(tmp_path, "tell"):
        assert (event["torchrel"], event["seconds"]) == (tr.__version__, 3600)
        assert started <= datetime.fromisoformat(event["time"]) <= datetime.now(UTC)
