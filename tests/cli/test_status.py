import json
import shutil
from pathlib import Path

import pytest

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, plane, small_budgets
from torchrel.records import lock


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    directory = tmp_path_factory.mktemp("finished")
    return directory, tr.analyze(plane, PLANE_INPUTS, directory=directory, seed=0, rtol=0.2)


@pytest.fixture
def result(cli, finished):
    shutil.copytree(finished[0], "beam")
    return finished[1]


def on_disk():
    paths = [Path("beam"), *Path("beam").iterdir()]
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in paths}


def test_status_gives_the_result_and_leaves_a_locked_and_torn_study_alone(cli, result):
    with open("beam/journal.jsonl", "a") as file:
        file.write('{"event": "ask", "id": 99, "x": {"x1": 0.5, "x2": 1.0}}\n{"event": "te')
    release, before = lock.acquire(Path("beam").resolve()), on_disk()
    facts = json.loads(cli("status beam --json").out)
    assert (facts["pf"], tuple(facts["interval"])) == (result.pf, result.interval)
    assert (facts["status"], facts["done"], facts["n_pending"]) == ("converged", True, 1)
    said = cli("status beam").said
    assert f"Failure probability {result.pf:.3e}" in said and "Pending 1 point" in said
    assert cli("ask beam --pending").out == "x1,x2\n0.5,1\n"
    assert "--wait" in cli("ask beam --wait 0.1", expect=4).said
    assert on_disk() == before
    release()


def test_the_report_is_written_outside_the_study_and_beside_its_writer(cli, result):
    release, before = lock.acquire(Path("beam").resolve()), on_disk()
    cli("report beam --title Tie<rod> --characteristic x1 1.625")
    page = Path("report.html").read_text(encoding="utf-8")
    assert all(text in page for text in (f"{result.beta:.2f}", "Tie&lt;rod&gt;", "1.625"))
    cli("report beam -o beam/journal.jsonl", expect=1)
    assert on_disk() == before
    release()


def test_status_works_before_there_is_an_estimate(cli):
    cli("new beam inputs.csv --max-calls 50")
    facts = json.loads(cli("status beam --json").out)
    assert (facts["pf"], facts["done"], facts["n_calls"], facts["max_calls"]) == (
        None,
        False,
        0,
        50,
    )
    assert "no estimate yet" in cli("status beam").said


def test_a_study_with_its_user_s_code_shows_what_its_last_step_recorded(cli):
    inputs = tr.Inputs({"x1": tr.Normal(mean=0, std=1), "x2": tr.Normal(mean=lambda x1: x1, std=1)})
    result = tr.analyze(plane, inputs, directory="beam", seed=0, rtol=0.2)
    facts = json.loads(cli("status beam --json").out)
    assert (facts["status"], facts["rebuilt"]) == ("converged", False)
    assert (facts["n_calls"], facts["pf"]) == (result.n_calls, result.pf)
    assert f"Pf {result.pf:.2e}" in cli("status beam").said
    assert "That takes Python" in cli("ask beam", expect=1).said
    Path("beam/checkpoint.json").unlink()
    facts = json.loads(cli("status beam --json").out)
    assert (facts["n_calls"], facts["pf"]) == (result.n_calls, None)


@small_budgets
def test_a_sweep_shows_its_progress_and_cannot_be_changed(cli):
    ranges = {"t": (2, 3)}
    tr.sweep(lambda x1, x2, t: t - x1, PLANE_INPUTS, ranges, directory="beam", max_calls=3)
    before, said = on_disk(), cli("status beam").said
    assert "Question sweep, t from 2 to 3" in said and "Status max_calls" in said
    for line in ("ask beam", "tell beam inputs.csv", "report beam", "set beam --rtol 0.2"):
        assert "Repeat that call" in cli(line, expect=1).said
    assert on_disk() == before


@small_budgets
@pytest.mark.parametrize("kind", ["sweep", "design"])
def test_a_question_with_parameters_is_not_done_within_its_initial_design(cli, kind):
    calls = []

    def g(x1, x2, t):
        calls.append(t)
        if len(calls) > 2:
            raise KeyboardInterrupt
        return {"bending": t - x1, "shear": t - x2} if kind == "design" else t - x1

    own = {"cost": lambda t: t, "target_beta": 2.5} if kind == "design" else {}
    with pytest.raises(KeyboardInterrupt):
        getattr(tr, kind)(g, PLANE_INPUTS, {"t": (2, 3)}, directory="beam", **own)
    with tr.Study.load("beam") as study:
        assert study.done is False and len(study.data[0]) == 2
        for action in (study.ask, study.result):
            with pytest.raises(ValueError, match="Repeat that call"):
                action()
    facts = json.loads(cli("status beam --json").out)
    assert (facts["question"], facts["status"], facts["done"]) == (kind, "running", False)
    assert facts["n_calls"] == 2 and "initial design" in facts["summary"]


def test_a_damaged_journal_is_an_error_that_names_the_line(cli, result):
    lines = Path("beam/journal.jsonl").read_text().splitlines(keepends=True)
    lines[3] = '{"event": "tell"}\n'
    Path("beam/journal.jsonl").write_text("".join(lines))
    assert "Line 4" in cli("status beam", expect=1).said
