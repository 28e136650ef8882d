"""What releases 0.1.0 and 0.2.0 wrote opens whole and goes on. It must never be edited."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.bookkeeping import records, small_budgets
from tests.records import released_studies as studies
from torchrel.cli.main import main

pytestmark = small_budgets

FOLDER = Path(__file__).parent
RELEASES = {"release_0_1": studies.FIRST_CALLS, "release_0_2": studies.CALLS}
PF = stats.norm.cdf(-120 / 1800**0.5)

# For each directory: its model, and how many runs it holds, how many failed, how many are pending.
CONTENTS = {
    "release_0_1/all_families": (studies.sum_of_inputs, 3, 0, 0),
    "release_0_1/failed_runs": (studies.crashing, 12, 5, 0),
    "release_0_1/given_pair": (studies.margin, 13, 0, 0),
    "release_0_1/listed_vector": (studies.short_vector, 11, 0, 0),
    "release_0_1/own_law": (studies.sum_of_inputs, 3, 0, 0),
    "release_0_1/paper": (studies.margin, 13, 0, 0),
    "release_0_1/probability": (studies.margin, 12, 0, 0),
    "release_0_1/threads": (studies.margin, 4, 0, 0),
    "release_0_2/arrays": (studies.several, 11, 0, 0),
    "release_0_2/command": (studies.margin, 12, 1, 1),
    "release_0_2/design": (studies.tie, 11, 0, 0),
    "release_0_2/failed_runs": (studies.crashing, 12, 5, 0),
    "release_0_2/given_rows": (studies.margin, 13, 0, 0),
    "release_0_2/kinds_of_input": (studies.sum_of_inputs, 3, 0, 0),
    "release_0_2/listed_vector": (studies.short_vector, 11, 0, 0),
    "release_0_2/own_code": (studies.sum_of_inputs, 3, 0, 0),
    "release_0_2/packed_vector": (studies.long_vector, 3, 0, 0),
    "release_0_2/paper": (studies.margin, 13, 0, 0),
    "release_0_2/sweep": (studies.tie, 11, 0, 0),
    "release_0_2/tail": (studies.stress, 11, 0, 0),
    "release_0_2/threads": (studies.margin, 4, 0, 0),
    "release_0_2/verdict": (studies.margin, 12, 0, 0),
    "release_0_2/verification": (studies.margin, 30, 0, 0),
}
# The inputs that hold code, which no journal stores.
OWN_INPUTS = {"own_code": studies.inputs_with_code, "own_law": studies.inputs_with_own_law}


def copy(name, tmp_path):
    return Path(shutil.copytree(FOLDER / name, tmp_path / name))


def load(directory):
    code = {"inputs": OWN_INPUTS[directory.name]()} if directory.name in OWN_INPUTS else {}
    return tr.Study.load(directory, **code)


def flat(values):
    parts = values.values() if isinstance(values, dict) else [values]
    return np.concatenate([np.ravel(part) for part in parts])


def test_every_directory_is_tested():
    found = {path.parent for path in FOLDER.glob("release_*/*/journal.jsonl")}
    told_twice = [f"{release}/told_twice" for release in RELEASES]
    assert found == {FOLDER / name for name in (*CONTENTS, *told_twice)}


@pytest.mark.parametrize("name", CONTENTS)
def test_every_run_comes_back_with_the_values_of_its_model(name, tmp_path):
    g, runs, failed, pending = CONTENTS[name]
    with load(copy(name, tmp_path)) as study:
        X, y = study.data
        assert (len(X), len(study.pending)) == (runs, pending)
        rows = [{k: y[k][i] for k in y} if isinstance(y, dict) else y[i] for i in range(runs)]
        valued = [(x, flat(row)) for x, row in zip(X, rows, strict=True) if flat(row)[0] < np.inf]
        assert len(valued) == runs - failed
        for x, values in valued:
            assert values == pytest.approx(flat(g(**study.inputs.arguments(x))), rel=1e-9)
    written = {tuple(event["x"].values()) for event in records(FOLDER / name, "tell")}
    assert set(map(tuple, X.tolist())) == written


@pytest.mark.parametrize("name", [name for name in CONTENTS if Path(name).name not in OWN_INPUTS])
def test_the_command_counts_the_runs_of_every_kind_of_study(name, tmp_path, capsys):
    assert main(["status", str(copy(name, tmp_path)), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_calls"] == CONTENTS[name][1]


@pytest.mark.parametrize(
    ("release", "call"), [(release, call) for release, calls in RELEASES.items() for call in calls]
)
def test_the_same_call_goes_on_after_the_stored_runs(release, call, tmp_path):
    directory, stored = copy(f"{release}/{call.__name__}", tmp_path), RELEASES[release][call]
    written = (directory / "journal.jsonl").read_bytes()
    with load(directory) as study:
        X = study.data[0]
    answer = call(directory=directory, max_calls=stored + 1)
    assert torch.equal(answer.X[:stored], X) and "new" not in answer.origins[:stored]
    assert answer.origins[stored:] == ("new",) or answer.converged
    assert answer.seed == 0
    assert (directory / "journal.jsonl").read_bytes().startswith(written)


@pytest.mark.parametrize(
    ("release", "call", "given"),
    [
        ("release_0_1", studies.given_pair, 12),
        ("release_0_2", studies.verdict, 0),
        ("release_0_2", studies.given_rows, 11),
    ],
)
def test_a_stored_study_finishes_with_the_right_answer(release, call, given, tmp_path):
    result = call(directory=copy(f"{release}/{call.__name__}", tmp_path))
    assert result.converged and result.pf == pytest.approx(PF, rel=0.15)
    assert result.origins.count("given") == given
    assert result.meets_target is (True if call is studies.verdict else None)


def test_the_command_goes_on_with_its_study(tmp_path, capsys):
    directory, table = str(copy("release_0_2/command", tmp_path)), tmp_path / "runs.csv"
    assert main(["ask", directory, "--pending"]) == 0
    R, S = map(float, capsys.readouterr().out.splitlines()[1].split(","))
    table.write_text(f"R,S,g\n{R},{S},{R - S}\n")
    assert main(["tell", directory, str(table)]) == 0
    capsys.readouterr()
    assert main(["status", directory, "--json"]) == 0
    status = json.loads(capsys.readouterr().out)
    assert (status["n_calls"], status["n_pending"], status["max_calls"]) == (13, 0, 60)
    assert status["pf"] == pytest.approx(PF, rel=0.3)


def test_the_runs_of_a_verification_serve_as_data(tmp_path):
    with load(copy("release_0_2/verification", tmp_path)) as study:
        result = tr.analyze(studies.margin, studies.RS, data=study.data, seed=0)
    assert result.origins.count("given") == CONTENTS["release_0_2/verification"][1]
    assert result.converged and result.pf == pytest.approx(PF, rel=0.15)


@pytest.mark.parametrize("release", RELEASES)
def test_a_point_that_was_told_twice_keeps_both_values(release, tmp_path):
    with load(copy(f"{release}/told_twice", tmp_path)) as study:
        X, y = study.data
        assert len(X) == 11 and torch.equal(X[-1], X[-2])
        assert y[-2:].tolist() == [999.0, studies.margin(*X[-1].tolist())]
        assert study.ask().shape == (1, 2)
