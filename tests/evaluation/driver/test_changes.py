"""Resuming a study with a g that has changed."""

import random
import sys

import numpy as np
import pytest
from scipy.stats import norm

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, Counted, plane, records, small_budgets, wavy
from torchrel.evaluation.driver import reruns
from torchrel.results.answer import record_of

pytestmark = small_budgets

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=150, std=30)})


def run(g, directory, **options):
    return tr.analyze(g, PLANE_INPUTS, directory=directory, **{"seed": 0, "max_calls": 6} | options)


def test_a_changed_model_is_refused_and_the_study_is_untouched(tmp_path):
    first = tr.analyze(lambda R, S: R - S, RS, directory=tmp_path, seed=0)
    journal = (tmp_path / "journal.jsonl").read_bytes()
    with pytest.raises(ValueError, match=r"g has changed.* g was .* is now .*new directory"):
        tr.analyze(lambda R, S: 0.8 * R - S, RS, directory=tmp_path, data=([250, 200], 0.0))
    assert (tmp_path / "journal.jsonl").read_bytes() == journal
    again = tr.analyze(lambda R, S: R - S, RS, directory=tmp_path)
    assert (again.pf, again.n_calls) == (first.pf, first.n_calls)
    assert first.pf == pytest.approx(2.035e-4, rel=0.05)


@pytest.mark.parametrize(
    "changed",
    [
        lambda x1, x2: {"a": plane(x1, x2), "b": np.array([9 + x1, 9.01 + x2])},
        lambda x1, x2: {"a": plane(x1, 1.01 * x2), "b": np.array([9 + x1, 9 + x2])},
        lambda x1, x2: {"a": plane(x1, x2), "b": np.array([9 + x1, 9 + x2, 1])},
    ],
    ids=["one member", "not at the median", "another mesh"],
)
def test_a_small_change_of_any_margin_is_refused(changed, tmp_path):
    run(lambda x1, x2: {"a": plane(x1, x2), "b": np.array([9 + x1, 9 + x2])}, tmp_path)
    with pytest.raises(ValueError, match="g has changed"):
        run(changed, tmp_path)


def logged(g, path):
    """A plain function that counts its calls in a file, where no fingerprint sees them."""
    path.touch()

    def model(x1, x2):
        with path.open("a") as log:
            log.write(".")
        return g(x1, x2)

    return model


def test_a_harmless_change_costs_two_runs_once(tmp_path):
    log = tmp_path / "calls"
    run(plane, tmp_path)
    g = logged(lambda x1, x2: plane(x1, x2) * (1 + 1e-9), log)
    second = run(g, tmp_path)
    assert log.read_text() == ".."
    assert second.n_calls == 6 and "showed no change" in second.notes[-1]
    run(g, tmp_path)
    assert log.read_text() == ".."
    assert len(records(tmp_path, "options")[-1]["model"]["fingerprint"]) == 64


def test_a_g_that_changes_itself_is_checked_at_each_resume(tmp_path):
    first = run(Counted(plane), tmp_path)
    journal = (tmp_path / "journal.jsonl").read_bytes()
    for fresh in (Counted(plane), Counted(plane)):
        assert "changes its own variables" in run(fresh, tmp_path).notes[-1]
        assert len(fresh.calls) == 2 and all(point in first.X.tolist() for point in fresh.calls)
    assert (tmp_path / "journal.jsonl").read_bytes() == journal


def test_a_g_that_only_changed_itself_is_not_taken_for_mended(tmp_path):
    g = Counted(plane, {2: TimeoutError()})
    assert run(g, tmp_path).n_failed == run(g, tmp_path).n_failed == 1


def test_an_opaque_g_is_checked_at_each_resume_unless_the_user_vouches_for_it(tmp_path):
    log, hidden = tmp_path / "calls", memoryview(b"a")
    g = logged(lambda x1, x2: plane(x1, x2) * len(hidden), log)
    run(g, tmp_path)
    assert "`g → hidden`" in run(g, tmp_path).notes[-1] and len(log.read_text()) == 6 + 2
    assert "unchecked" in run(g, tmp_path, assume_unchanged=True).notes[-1]
    assert len(log.read_text()) == 6 + 2
    with pytest.raises(TypeError, match="True or False"):
        run(g, tmp_path, assume_unchanged="no")


def test_vouching_overrules_a_refusal_and_does_not_outlast_the_next_edit(tmp_path):
    def finer(x1, x2):
        return plane(x1, x2) + 0.01

    run(plane, tmp_path)
    with pytest.raises(ValueError, match="assume_unchanged=True"):
        run(finer, tmp_path)
    assert "differs" in run(finer, tmp_path, assume_unchanged=True).notes[-1]
    assert not any("fingerprint" in note for note in run(finer, tmp_path).notes)
    with pytest.raises(ValueError, match="g has changed"):
        run(wavy, tmp_path)


def test_swapped_keywords_are_refused(tmp_path):
    def W(b, h):
        return b * h**2 / 6

    means = {"x": (100, 5), "y": (200, 5), "M": (4.5e5, 5e4)}
    inputs = tr.Inputs({name: tr.Normal(mean=m, std=s) for name, (m, s) in means.items()})
    tr.analyze(lambda x, y, M: W(b=x, h=y) - M, inputs, directory=tmp_path, max_calls=4)
    with pytest.raises(ValueError, match="g has changed"):
        tr.analyze(lambda x, y, M: W(h=x, b=y) - M, inputs, directory=tmp_path, max_calls=4)


def store(directory, g, points):
    """A study of g at these points, as `analyze` would have left it."""
    with tr.Study(PLANE_INPUTS, directory=directory) as study:
        study._loop.ledger.ask(np.array(points, dtype=float))
    run(g, directory, max_calls=len(points))


def box(a=3.0, b=3.1, c=3.2, d=3.3):
    return lambda x1, x2: min(a - x1, b - x2, c + x1, d + x2)


def passes(limit):
    return lambda x1, x2: 1.0 if x1 < limit else -1.0


def clipped(limit):
    return lambda x1, x2: min(0.0, limit - x1)


FAR = [(0.1 * k, 0.9 - 0.13 * k) for k in range(1, 9)]
SIDES = [(2.99, 0.2), (0.3, 3.08), (-3.17, 0.1), (-0.2, -3.26)]
EDGE = [(2.98, 0.3), (3.02, 0.31), (3.5, 1.0), (4.0, -2.0), *FAR]
HIDING = {
    "swap at the median and on the diagonal": (
        lambda x1, x2: 0.1 + x1 - 1.1 * x2,
        lambda x1, x2: 0.1 + x2 - 1.1 * x1,
        [(0, 0), (0.5, 0.5), (-1, -1), (2, 1), (-1, 3), (3, -2)],
    ),
    "term that vanishes on an axis": (
        lambda x1, x2: 2 - x1 + 0.1 * x2,
        lambda x1, x2: 2 - x1 + 0.5 * x2,
        [(2.01, 0), (1.98, 0), (2.04, 0), (3, 1), (0.3, 3), (-1, -2)],
    ),
    **{f"mode {side}": (box(), box(**{side: 2.5}), SIDES + FAR) for side in "abcd"},
    "pass or fail, weaker": (passes(3), passes(2.9), EDGE),
    "pass or fail, stronger": (passes(3), passes(3.1), EDGE),
    "clipped at zero": (clipped(3), clipped(3.1), EDGE),
}


@pytest.mark.parametrize(("old", "new", "points"), HIDING.values(), ids=HIDING)
def test_an_edit_that_most_stored_points_would_hide_is_refused(old, new, points, tmp_path):
    store(tmp_path, old, points)
    with pytest.raises(ValueError, match="g has changed"):
        run(new, tmp_path, max_calls=len(points))


def test_runs_told_by_hand_may_be_rounded_but_not_of_another_model(tmp_path):
    with tr.Study(PLANE_INPUTS, directory=tmp_path, seed=0) as study:
        X = study.ask(4)
        study.tell(X, [round(plane(*row), 2) for row in X.tolist()])
    with pytest.raises(ValueError, match="g has changed"):
        run(lambda x1, x2: plane(x1, x2) + 0.5, tmp_path, max_calls=4)
    assert "no fingerprint" in run(plane, tmp_path, max_calls=4).notes[-1]


def test_a_g_that_fails_at_the_stored_points_leaves_the_study_untouched(tmp_path):
    run(plane, tmp_path, max_calls=3)
    with pytest.raises(ZeroDivisionError):
        run(lambda x1, x2: x1 / 0, tmp_path, max_calls=3)
    assert not any("fingerprint" in note for note in run(plane, tmp_path, max_calls=3).notes)


def test_a_solver_that_writes_a_log_resumes_at_no_run(tmp_path):
    code, log = "import sys; open(sys.argv[1], 'a').write('.'); print(<<x1>>)", tmp_path / "log"
    for budget in (2, 3, 3):
        solver = tr.ExternalSolver(
            [sys.executable, "-S", "-c", code, str(log)],
            lambda folder, x2: float((folder / "stdout.log").read_text()),
            directory=tmp_path / "runs",
        )
        run(solver, tmp_path / "study", max_calls=budget)
        assert len(log.read_text()) == budget


@pytest.mark.parametrize(("deck", "limit"), [("print(1.1 * <<x1>>)", 2), ("print(<<x1>>)", 3)])
def test_an_edited_template_or_reader_is_refused_but_not_a_comment(deck, limit, tmp_path):
    def solver(text, limit):
        (tmp_path / "deck").write_text(text)
        return tr.ExternalSolver(
            [sys.executable, "-S", "deck"],
            lambda folder, x2: limit - float((folder / "stdout.log").read_text()),
            templates=[tmp_path / "deck"],
            directory=tmp_path / "runs",
        )

    run(solver("print(<<x1>>)", 2), tmp_path, max_calls=2)
    with pytest.raises(ValueError, match="g has changed"):
        run(solver(deck, limit), tmp_path, max_calls=2)
    assert run(solver("print(<<x1>>)  # MPa", 2), tmp_path, max_calls=2).n_calls == 2


@pytest.mark.parametrize("noise", [0.05, "estimate", None])
def test_noise_is_not_taken_for_a_change_and_does_not_hide_one(noise, tmp_path):
    def noisy(shift, label):
        chance = random.Random(label)
        return lambda x1, x2: plane(x1, x2) + shift + chance.gauss(0, 0.05) * bool(label)

    run(noisy(0, "a"), tmp_path, noise=noise)
    assert "g is noisy" in run(noisy(0, "b"), tmp_path, noise=noise).notes[-1]
    with pytest.raises(ValueError, match="g has changed"):
        run(noisy(2, "c"), tmp_path, noise=noise)


def simulated_checks(shift, declared, trials):
    """How often two points with noise of deviation 1 are refused, and their mean number of runs."""
    refused, calls = 0, 0
    for noise in np.random.default_rng(0).standard_normal((trials, 2, 1 + reruns._MOST_ROUNDS, 1)):
        gaps = noise[:, 1:] - noise[:, :1] + shift
        for repeats in range(1, reruns._MOST_ROUNDS + 1):
            chance = reruns._chance(gaps[:, :repeats], np.array([declared]))
            if not reruns._FALSE_ALARM <= chance <= reruns._PLAUSIBLE:
                break
        refused, calls = refused + (chance < reruns._FALSE_ALARM), calls + 2 * repeats
    return refused / trials, calls / trials


@pytest.mark.parametrize(("declared", "most_calls"), [(1, 3), (0, 5), (0.2, 12)])
def test_noise_is_rarely_refused_and_a_shift_well_beyond_it_usually_is(declared, most_calls):
    false_alarms, calls = simulated_checks(0, declared, 400)
    assert false_alarms <= 0.005 and calls <= most_calls
    assert simulated_checks(10, declared, 100)[0] >= 0.9


def test_a_solver_that_was_mended_gets_its_failed_runs_again(tmp_path):
    def diverging(x1, x2):
        return 3 - x1 if x1 < 2.5 or x2 < 0 else None

    before = run(diverging, tmp_path, max_calls=100)
    assert before.status == "undecided"
    after = run(lambda x1, x2: 3 - x1, tmp_path, max_calls=100)
    assert (after.converged, after.n_failed) == (True, 0)
    assert after.pf == pytest.approx(norm.sf(3), rel=0.05)


def test_a_change_that_mends_nothing_tries_one_failed_run(tmp_path):
    run(lambda x1, x2: x1 if x2 <= 0 else None, tmp_path)
    g = Counted(lambda x1, x2: None if x2 > 0 else x1)
    assert run(g, tmp_path).n_failed > 1
    assert [x2 > 0 for _, x2 in g.calls] == [False, False, True]


def test_a_result_has_the_same_fingerprint_with_and_without_a_directory(tmp_path):
    def fingerprint(g, directory):
        result = tr.analyze(g, PLANE_INPUTS, max_calls=2, directory=directory)
        return record_of(result).fingerprint

    assert fingerprint(plane, None) == fingerprint(plane, tmp_path) != fingerprint(wavy, None)
