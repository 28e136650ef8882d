"""`torchrel run`, on g = R − S with normal inputs. awk stands in for the solver."""

import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

import torchrel as tr
from tests.bookkeeping import records, wait_until
from tests.truth import roughly
from torchrel.cli import declared
from torchrel.cli.study_file import OPTION_KEYS, read_study_file

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the solver is a shell script")

PF = stats.norm.cdf(-120 / 50)
STUDY = """\
directory = "beam"
inputs = "inputs.csv"

[solver]
command = ["sh", "solve.sh"]
templates = ["beam.inp"]
files = ["solve.sh"]
results = "results.txt"

[options]
seed = 0
"""
MARGIN = r'printf "%.17g\n", $1 - $2'


@pytest.fixture
def study(cli):
    """Writes project/beam.toml with a solver, which adds a line to calls.log for each run."""
    (folder := Path("project")).mkdir()
    Path("calls.log").touch()
    (folder / "inputs.csv").write_text(
        "name,distribution,mean,std\nR,normal,300,30\nS,normal,180,40"
    )

    def study(more="", *, awk=MARGIN, deck="<<R>> <<S>>\n", text=STUDY, first="", solver=""):
        (folder / "beam.inp").write_text(deck)
        script = (
            f"echo >> '{Path.cwd()}/calls.log'\n{first}\nawk '{{{awk}}}' beam.inp > results.txt"
        )
        (folder / "solve.sh").write_text(script)
        text = text.replace("[solver]\n", f"[solver]\n{solver}\n") + more
        (folder / "beam.toml").write_text(text, encoding="utf-8")
        return "run project/beam.toml"

    return study


@pytest.fixture
def no_plots(monkeypatch):
    """Most of a report's time goes into its plots."""
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


def calls(folder=Path()):
    return (folder / "calls.log").read_text().count("\n")


def facts(cli, directory="project/beam"):
    return json.loads(cli(f"status {directory} --json").out)


def test_a_study_is_answered_verified_reported_and_resumed_at_no_call(
    cli, study, no_plots, monkeypatch, tmp_path
):
    cover = '[report]\nproject = "P-17"\nauthor = "<QA>"\ntext = "Why."\ncharacteristic = {R = 250}'
    ended = cli(study(f"[verify]\ncalls = 30\n{cover}"))
    found = facts(cli)
    assert found["converged"] and found["pf"] == roughly(PF)
    assert calls() == found["n_calls"] + 30
    page = Path("project/beam/report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("P-17", "&lt;QA&gt;", "Why.", "Independent check"))
    # A log has one plain line for each number of calls.
    counts = re.findall(r"^(\d+)/1000 calls.* \[\d\d:\d\d\]$", ended.err, re.MULTILINE)
    assert counts == [str(k) for k in range(found["n_calls"] + 1)] and "\r" not in ended.err
    assert "calls, initial design [" in ended.err  # No count is shown that is out of date.

    Path("project").rename("moved")
    monkeypatch.chdir("moved")
    cli("run beam.toml")
    assert calls(tmp_path) == found["n_calls"] + 30 and facts(cli, "beam")["pf"] == found["pf"]


def test_a_changed_limit_is_noticed_and_the_cure_is_in_the_words_of_the_file(cli, study, no_plots):
    assert "raise max_calls" in cli(study("max_calls = 3")).said
    said = cli(study(solver="lower_limits = {g = 20}"), expect=1).said
    assert "g has changed" in said and "assume_unchanged is under [options]" in said
    assert "Study.load" not in said


def test_a_study_survives_being_killed(cli, study, no_plots):
    hold = f"while [ $(wc -l < '{Path.cwd()}/calls.log') -gt 3 -a -e '{Path.cwd()}/hold' ]"
    line = study("workers = 2\nmax_calls = 6", first=f"{hold}; do sleep 0.1; done")
    Path("hold").touch()
    env = os.environ | {"PYTHONPATH": str(Path(tr.__file__).parents[1])}
    call = [sys.executable, "-m", "torchrel", *line.split()]
    with subprocess.Popen(call, env=env, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: calls() >= 4)
            assert "Another study is running" in cli(line, expect=4).said
        finally:
            process.kill()
    Path("hold").unlink()
    before = records(Path("project/beam"), "tell")
    cli(line)
    after = records(Path("project/beam"), "tell")
    assert before and after[: len(before)] == before and len(after) == 6
    assert calls() <= 6 + 2  # Only the runs in flight were lost.


@pytest.mark.parametrize("by_file", [False, True])
def test_runs_go_to_a_dask_scheduler(cli, study, no_plots, by_file):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(Path.cwd()),
    )
    with cluster:
        Path("project/dask.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        scheduler = "dask.json" if by_file else cluster.scheduler_address
        cli(study(f'scheduler = "{scheduler}"\nmax_calls = 4'))
        assert cluster.workers[0].state.executed_count == calls() == 4


def test_a_run_that_passes_its_time_out_fails(cli, study):
    line = study('on_error = "raise"', first="sleep 600", solver="timeout = 0.1")
    assert "time-out of 0.1 s" in cli(line, expect=1).said


@pytest.mark.parametrize(
    ("more", "deck", "stored"),
    [
        ("target_beta = 2\nbounds = {R = [0, inf]}", "", {"target_beta": 2}),
        ("[exceedance]\nprobabilities = 1e-3\nside = 'lower'", "", {"side": "lower"}),
        ("[lifetime]\nyears = 5\nrenewed = ['S']", "<<t>>", {"kind": "lifetime", "renewed": ["S"]}),
        ("[sweep]\nranges = {a = [0, 9]}", "<<a>>", {"kind": "sweep", "ranges": {"a": [0, 9]}}),
        ("[sweep.ranges]\na = [0, 9]\nb = [1, 2]", "<<a>> <<b>>", {"kind": "sweep"}),
    ],
)
def test_each_question_is_checked_asked_and_reported(cli, study, no_plots, more, deck, stored):
    line = study(f"max_calls = 2\n{more}", deck=f"<<R>> <<S>> {deck}\n")
    cli(f"{line} --check")
    cli(line)
    options = facts(cli)["options"]
    assert stored.items() <= options.get("question", options).items()
    assert calls() == 3 and Path("project/beam/report.html").exists()
    if stored.get("kind") == "sweep":
        assert "`torchrel run`" in cli("report project/beam", expect=1).said


def test_evidence_and_dependence_are_those_of_python(cli, study, no_plots):
    top = 'correlation = [["R", "S", 0.3]]\nperiodic = {S = 360}\n'
    given = "max_calls = 2\n[options.given]\nproof = [0, inf]\nR = {mean = 310, std = 5}"
    cli(study(given, text=top + STUDY, awk='print "g", $1 - $2, "proof", $1 - 200, "R", $1'))
    variables = {"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=180, std=40)}
    inputs = tr.Inputs(variables, {("R", "S"): 0.3}, periodic={"S": 360})
    tr.Study(
        inputs,
        given={"proof": (0, None), "R": tr.Normal(mean=310, std=5)},
        seed=0,
        directory="python",
    ).close()
    ours, python = (
        json.loads(Path(each, "journal.jsonl").read_text().splitlines()[0])
        for each in ("project/beam", "python")
    )
    assert ours["inputs"] == python["inputs"]
    assert ours["options"]["given"] == python["options"]["given"]


def test_a_coarse_solver_and_the_runs_of_an_earlier_study_are_used(cli, study, no_plots):
    cli(study("max_calls = 2", text=STUDY.replace('"beam"', '"earlier"')))
    coarse = "[coarse]\ncommand = ['echo', '<<R>>']\nresults = 'stdout.log'\ncost = 0.1"
    line = study(f"max_calls = 4\ndata = 'earlier'\n{coarse}\nlower_limits = {{g = 180}}")
    assert "For [coarse]" in cli(f"{line} --check").said
    cli(line)
    told = records(Path("project/beam"), "tell")
    assert sum("given" in each for each in told) == 2
    assert any(each.get("source") == "coarse" for each in told)


def test_a_check_shows_what_a_dakota_driver_got_and_gave_and_stores_nothing(cli, study):
    deck = "2 variables\n<<R:24>> R\n<<S:24>> S\n2 functions\n3 ASV_1:mass\n3 ASV_2:ratio\n"
    driver = (
        '$2 == "R" {R = $1} $2 == "S" {S = $1} '
        'END {print "1.2D+03 mass"; print S / R, "ratio"; '
        'print "[ 0 0 ]\\n[", -S / R^2, 1 / R, "]"}'
    )
    solver = "outputs = ['ratio']\nupper_limits = {ratio = 1}"
    line = study("gradient = true", deck=deck, awk=f"}} {driver} {{", solver=solver)
    said = cli(f"{line} --check").said
    for words in ("beam.inp, line 2: 300.0 R", "1.2D+03 mass", "its limit is 0.4", "R: 0.002"):
        assert words in said
    assert calls() == 1 and not Path("project/beam").exists()
    assert len(list(Path("project/solver-runs").glob("*/results.txt"))) == 1


@pytest.mark.parametrize(
    ("more", "awk", "code", "words"),
    [
        ("", "print $2 - $1", 0, "FAILS at the medians"),
        ("", 'print "1,5"', 1, "results.txt holds: 1,5"),
        ("", 'print "a 1\\nb 2"', 1, "system is under [options]"),
        ("gradient = true", MARGIN, 1, "has no gradient"),
        ("given = {proof = [0, inf]}", MARGIN, 1, "given names 'proof'"),
    ],
)
def test_a_check_finds_what_only_a_run_can_show(cli, study, more, awk, code, words):
    assert words in cli(study(more, awk=awk) + " --check", expect=code).said


MISTAKES = [
    ("seed = 0", "worker = 2", "`options.worker` is not a known key. Did you mean `workers`?"),
    ("seed = 0", "executor = 'x'", "Did you mean `scheduler`?"),
    ("[options]", "[option]", "Did you mean `options`?"),
    ("[options]", "", "`solver.seed` is in the wrong place. It belongs under [options]"),
    ("seed = 0", "inputs = 'a.csv'", "It belongs at the top of the file"),
    ("seed = 0", "workers = '8'", "`options.workers` must be a whole number"),
    ("seed = 0", "workers = 0", "workers must be"),
    ("seed = 0", "rtol = 5", "rtol must lie between"),
    ("seed = 0", "bounds = {R = [0,5, 9]}", "`options.bounds` must be ranges"),
    ("seed = 0", "given = {a = {mean = 1, sd = 2}}", "`options.given` must be"),
    ("seed = 0", "given = {a = {mean = 1}}", "`options.given.a`"),
    ("seed = 0", "data = 'old.csv'", "`options.data`"),
    ("seed = 0", "scheduler = 'dask.json'", "`options.scheduler`"),
    ("seed = 0", "[verify]\ncalls = 29", "`verify.calls`"),
    ("seed = 0", "[report]\npath = 'a.pdf'", "`report.path`"),
    ("seed = 0", "[report]\ncharacteristic = {Q = 1}", "`report.characteristic`"),
    ("seed = 0", "[lifetime]\nyears = 5\nrenewed = ['Q']", "`lifetime`"),
    ("seed = 0", "[lifetime]\nyears = 5\n[exceedance]", "A study asks one question"),
    ("seed = 0", "target_beta = 3\n[exceedance]", "`options.target_beta` cannot be combined"),
    ("[options]\nseed = 0", "upper_limits = {g = 1}\n[exceedance]", "not of a margin"),
    ('directory = "beam"', "", "`directory` is missing"),
    ('directory = "beam"', "directory = 'beam'\nsweep = 3", "`sweep` must be a table"),
    ('directory = "beam"', "directory = 'b'\ncorrelation = [['R', 'Q', 0.3]]", "`correlation`"),
    ('results = "results.txt"', "", "`solver.results` is missing"),
    ('"results.txt"', '"../results.txt"', "`results` must name a file in the run's own folder"),
    ('"results.txt"', '"solve.sh"', "an old result"),
    ('["sh", "solve.sh"]', '"sh solve.sh"', "`solver.command` must be a list"),
    ('["sh", "solve.sh"]', '["sh solve.sh; ls"]', "`command`"),
    ('["beam.inp"]', '["bean.inp"]', "`templates` has"),
    ('templates = ["beam.inp"]', "", "would have no effect"),
    ('"inputs.csv"', '"input.csv"', "`inputs` in the study file: input.csv: No such file"),
    ('"inputs.csv"', "“inputs.csv”", "line 2, column 10), in `inputs = “inputs.csv”`. Replace"),
    ('"inputs.csv"', r'"data\inputs.csv"', "write / in place of the backslash"),
    ('"beam"', r'"runs\new"', "`directory` has a control character"),
    ("seed = 0", "rtol = 0,05", "decimal point"),
    ("seed = 0", "seed\u00a0= 0", "unusual or invisible space"),
    ("seed = 0", "seed = __import__('os').getpid()", "not valid TOML"),
]


@pytest.mark.parametrize(("old", "new", "words"), MISTAKES)
def test_a_mistake_is_named_before_any_run(cli, study, old, new, words):
    assert old in STUDY
    assert words in cli(study(text=STUDY.replace(old, new)), expect=1).said
    assert calls() == 0 and not Path("project/beam").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", " \t\n"])
def test_a_file_that_an_editor_saved_again_is_the_same(tmp_path, encoding, newline):
    text = STUDY.replace('"inputs.csv"', "'données/inputs.csv'")
    (tmp_path / "a.toml").write_text(text, encoding="utf-8")
    saved = text.replace("/", "\\").replace("\n", newline).encode(encoding)
    (tmp_path / "b.toml").write_bytes(saved)
    assert read_study_file(tmp_path / "a.toml") == read_study_file(tmp_path / "b.toml")


def test_the_file_has_the_options_and_the_defaults_of_python():
    needs_python = {"g", "inputs", "method", "vectorized", "callback", "executor", "directory"}
    options = set(inspect.signature(tr.analyze).parameters) - needs_python
    assert set(OPTION_KEYS) == options | {"scheduler"}
    for question, defaults in declared.DEFAULTS.items():
        parameters = inspect.signature(getattr(tr, question)).parameters
        assert defaults == {name: parameters[name].default for name in defaults}


def test_the_study_file_of_the_manual_is_valid(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    (tmp_path / "beam.toml").write_text(re.search("```toml(.*?)```", page, re.DOTALL)[1])
    assert read_study_file(tmp_path / "beam.toml")["options"]["workers"] == 8
