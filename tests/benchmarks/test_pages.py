"""What the two pages of figures say, whichever runs are stored."""

import re
import shutil
import subprocess

import pytest

from benchmarks.intervals.__main__ import VARIANTS
from benchmarks.report import __main__ as report
from benchmarks.report import section
from benchmarks.report.contents import load, sections
from benchmarks.report.section import CHECKOUT, MEASURED, Section, Source
from benchmarks.report.text import NOTHING, Measure, share
from benchmarks.simulators.program import CURRENT
from benchmarks.store import RESULTS

ORIGIN = {"problem": "a", "seed": 0, "device": "cpu", "hardware": "A machine"}


@pytest.fixture
def empty(tmp_path):
    return load(tmp_path, "cpu")


def test_without_results_no_target_is_met_and_no_figure_stays_on_a_page(empty, tmp_path):
    verdicts = {line[2:10].strip() for line in report.check(empty).splitlines() if line[0] == " "}
    assert verdicts == {"no data", ""}
    for page in (report.PAGE, report.LONG_TABLES):
        (tmp_path / page).parent.mkdir()
        shutil.copy(CHECKOUT / page, tmp_path / page)
    report.write(empty, tmp_path)
    for page in (report.PAGE, report.LONG_TABLES):
        text = (tmp_path / page).read_text(encoding="utf-8")
        parts = dict(re.findall(r"<!-- begin (\S+) -->\s*(.*?)\s*<!-- end", text, re.DOTALL))
        # The list of the simulators needs no results.
        parts.pop("simulator-models", None)
        assert set(parts.values()) == {NOTHING}


def test_one_seed_of_any_store_fills_a_section_without_the_other_stores(empty):
    for name, runs in load(RESULTS, "cpu").items():
        shown = [run for run in runs if run.get("release", CURRENT) == CURRENT]
        if first := [run for run in shown if run["seed"] == shown[0]["seed"]]:
            found = sections(empty | {name: first}).values()
            filled = [it.summary("") + it.in_full() for it in found if it.sources[0].runs]
            assert filled, name
            assert not re.search(r"\bnan\b|\d to \d+ seeds", "".join(filled)), name


def test_the_links_of_the_long_tables_lead_to_files():
    page = CHECKOUT / report.LONG_TABLES
    paths = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert paths
    assert [path for path in paths if not (page.parent / path).exists()] == []


def test_a_summary_lists_its_headlines_and_every_missed_target():
    measures = [
        share("Shown", [True, True], ("≥", 0.9)),
        share("Quietly met", [True], ("≥", 0.9)),
        Measure("Slow", 3, "g", "1 run", ("≤", 2)),
        Measure("Not run", None, "g", "0 runs", ("≤", 2)),
    ]
    summary = Section([Source([ORIGIN])], {MEASURED: measures}, ("Shown",)).summary("there")
    assert summary.splitlines() == [
        "- Shown (target ≥ 90%): 100.0% (2/2)",
        "- Slow (target ≤ 2): 3, **missed**",
        "",
        "Targets: 2 met, 1 missed, 1 unmeasured. [Details](there). 1 run of 1 problem, 1 seed, "
        "commit unrecorded (age unknown). A machine.",
    ]


def test_the_seeds_are_counted_for_each_case():
    runs = [ORIGIN | {"size": 1}, ORIGIN | {"size": 4}, ORIGIN | {"size": 4, "seed": 5}]
    assert Source(runs).seeds == "2 seeds"
    assert Source(runs, key=("problem", "size", "seed", "device")).seeds == "1 to 2 seeds"


def test_runs_say_how_many_commits_have_changed_the_package_since(tmp_path, monkeypatch):
    def git(*words):
        command = ["git", "-C", tmp_path, "-c", "user.name=a", "-c", "user.email=a@example.org"]
        return subprocess.run([*command, *words], check=True, capture_output=True, text=True).stdout

    def commit(path):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).touch()
        git("add", ".")
        git("commit", "--no-gpg-sign", "-m", path)
        return git("rev-parse", "HEAD").strip()

    def said(*commits):
        return Source([ORIGIN | {"commit": it} for it in commits]).commits

    git("init")
    old, new, _ = map(commit, ("torchrel/a.py", "torchrel/b.py", "docs/c.md"))
    monkeypatch.setattr(section, "CHECKOUT", tmp_path)
    assert said(new) == f"commit {new}"
    assert said(old, new).endswith(" (1 behind)")
    assert said("0000000", new).endswith(" (age unknown)")


def test_the_slowest_case_of_a_long_call_is_held_against_its_target(empty):
    runs = [
        {"part": "ask", "case": "a", "cost": 1.0},
        {"part": "ask", "case": "b", "cost": 2.5},
        {"part": "profile", "case": "c", "cost": 900, "status": "timed_out"},
        {"part": "help", "case": "d", "cost": 0.1, "import_torch": 2.0},
    ]
    found = sections(empty | {"stalls": [ORIGIN | {"peak_gb": 1} | it for it in runs]})
    measures = found["Long calls"].columns[MEASURED]
    assert [it.brief for it in measures] == ["2.5 (`b`)", "–", "∞ (`c`)", "0.05 (`d`)"]
    assert [it.verdict for it in measures] == ["missed", "no data", "missed", "met"]


def test_the_interval_is_summed_up_with_all_of_its_parts_and_with_none(empty):
    scores = dict.fromkeys(("far", "width", "error", "jump"), 0.1)
    without = {name: scores | {"covered": 1 - k / 20} for k, name in enumerate(VARIANTS)}
    runs = [ORIGIN | {"without": without}, ORIGIN | {"without": {}, "seed": 1}]
    summary = sections(empty | {"intervals": runs})["Parts of the interval"].summary("")
    least = 1 - (len(VARIANTS) - 1) / 20
    assert f"100.0% of the steps with all parts, and at {least:.1%} with none" in summary


def test_a_verdict_that_was_left_open_is_not_false(empty):
    shared = ORIGIN | {"problem": "random_response", "noise": "aleatory", "status": "converged"}
    shared |= {"calls": 50, "target": 2.0, "expected": True}
    runs = [shared | {"seed": k, "verdict": it} for k, it in enumerate((True, None, False))]
    summary = sections(empty | {"scatter": runs})["Scatter"].summary("")
    assert "- False verdicts (target ≤ 0%): 33.3% (1/3), **missed**" in summary
