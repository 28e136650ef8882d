"""Given rows are run again, and judged by what a difference would do to Pf."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchrel as tr
from tests.bookkeeping import PLANE_INPUTS, small_budgets

pytestmark = small_budgets

RS = tr.Inputs({"R": tr.Normal(mean=300, std=20), "S": tr.Normal(mean=180, std=15)})


def points(count, inputs=RS, seed=0):
    u = 2 * np.random.default_rng(seed).standard_normal((count, inputs.dim))
    return inputs.to_physical(torch.from_numpy(u))


def margin(X):
    """Its standard deviation is 25, and β is 4.8."""
    return X[:, 0] - X[:, 1]


def printed(values, digits):
    return torch.from_numpy(np.char.mod(f"%.{digits}g", values.numpy()).astype(float))


def says(answer, words):
    return any(words in note for note in answer.notes)


def after(calls, X, y, g=margin, inputs=RS, **options):
    """The result of a study that is told those rows, and then makes so many runs."""
    study = tr.Study(inputs, seed=0, **options)
    study.tell(X, y)
    for _ in range(calls):
        study.tell(x := study.ask(), g(x))
    return study.result()


def test_the_first_new_run_repeats_a_given_point_near_the_design_point_to_the_last_bit():
    X = torch.cat([points(15), torch.tensor([[223.123456789, 223.987654321]], dtype=torch.float64)])
    result = after(1, X, margin(X))
    assert torch.equal(result.X[-1], X[-1]) and result.origins[-1] == "new"


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("shift", "matters"), [(1e-4, False), (0.01, True), (-0.01, True)])
def test_a_difference_counts_by_its_shift_of_beta_in_any_unit(unit, shift, matters):
    X = points(15)
    result = after(2, X, unit * (margin(X) + 25 * shift), lambda x: unit * margin(x))
    assert says(result, "all given runs, rows 0 to 14") == matters


def test_a_larger_rtol_tolerates_a_larger_difference():
    X = points(15)
    assert says(after(1, X, margin(X) + 0.05, rtol=0.02), "contradict")
    assert not says(after(1, X, margin(X) + 0.05, rtol=0.5), "contradict")


def test_rows_of_a_coarser_mesh_do_not_make_a_missed_target_met():
    X = points(500)
    result = tr.analyze(lambda R, S: R - S - 2, RS, data=(X, margin(X)), target_beta=4.75, seed=0)
    assert result.meets_target is False and says(result, "all given runs")
    assert result.pf == pytest.approx(norm.sf(118 / 25), rel=0.1)


def test_a_table_whose_constant_could_be_a_rounding_of_the_new_one_is_found_out():
    def tie(t):
        return tr.Inputs({"f": tr.Normal(mean=30, std=2), "S": tr.Normal(mean=180, std=15), "t": t})

    f, S, t = (X := points(30, tie(10))).T
    result = tr.analyze(lambda f, S, t: f * t - S, tie(10.04), data=(X, f * t - S), seed=0)
    assert says(result, "all given runs")
    assert result.pf == pytest.approx(norm.sf(121.2 / (20.08**2 + 225) ** 0.5), rel=0.08)


@pytest.mark.parametrize("digits", [3, 5])
def test_a_table_with_few_digits_is_no_other_model(digits):
    X = points(30)
    data = printed(X, digits), printed(margin(X), digits)
    result = after(4, *data)
    assert not says(result, "contradict")


def test_round_numbers_do_not_excuse_a_consistent_difference():
    X = torch.cartesian_prod(torch.arange(220.0, 340, 30), torch.arange(150.0, 250, 30)).double()
    result = tr.analyze(lambda R, S: R - S - 0.3, RS, data=(X, margin(X)), seed=0)
    assert says(result, "all given runs")


@pytest.mark.parametrize(("other", "matters"), [(4.0, True), (40.0, False)])
def test_a_margin_that_differs_counts_unless_it_is_far_from_failing(other, matters):
    def g(u, shift=0.0):
        return {"stress": 3 - u[:, 0], "sag": 1e-3 * (other + shift - u[:, 1])}

    X = points(15, PLANE_INPUTS)
    result = after(1, X, g(X, 0.05), g, PLANE_INPUTS, system="series")
    assert says(result, "contradict") == matters


def test_each_failure_mode_gets_a_repeat():
    def g(u, left=3.0):
        return torch.minimum(2.8 - u[:, 0], left + u[:, 0])

    X = points(60, PLANE_INPUTS)
    result = tr.analyze(g, PLANE_INPUTS, data=(X, g(X, 3.1)), vectorized=True, seed=0)
    assert says(result, "all given runs")
    assert result.pf == pytest.approx(norm.sf(2.8) + norm.sf(3), rel=0.08)


def test_a_table_that_joins_two_models_is_found_out():
    X = points(30)
    y = margin(X) + 2 * (torch.arange(30) < 15)
    assert says(tr.analyze(margin, RS, data=(X, y), vectorized=True, seed=0), "all given runs")


def test_a_table_told_after_a_wrong_one_is_judged_by_itself():
    study, wrong, right = tr.Study(RS, seed=0), points(15), points(15, seed=1)
    study.tell(wrong, margin(wrong) + 2)
    for _ in range(2):
        study.tell(x := study.ask(), margin(x))
    study.tell(right, margin(right))
    result = study.result()
    assert says(result, "rows 0 to 14 (") and says(result, "should be run again")
    assert result.pf == pytest.approx(norm.sf(4.8), rel=0.2)


def test_a_study_whose_budget_ends_before_the_check_gives_no_verdict():
    X = points(15)
    result = after(0, X, margin(X), target_beta=3.0, max_calls=15)
    assert result.meets_target is None and says(result, "not fully checked")


def test_rows_that_cannot_be_run_again_are_named_as_unchecked():
    X = points(80)
    X = X[X[:, 1] < 170][:15]
    assert says(after(0, X, margin(X), bounds={"S": (171, None)}), "could not be checked")


@pytest.mark.parametrize(("shift", "found"), [(0.0, False), (8.0, True)])
def test_with_noise_a_bias_is_found_or_its_possible_size_is_stated(shift, found):
    X, rng = points(40), np.random.default_rng(1)
    y = margin(X) + shift + torch.from_numpy(rng.uniform(-1, 1, 40))
    result = after(2, X, y, lambda x: margin(x) + rng.uniform(-1, 1), noise=0.6)
    assert says(result, "contradict") == found


def test_the_noise_of_the_margin_does_not_excuse_a_changed_output_with_evidence():
    def g(x, shift=0.0):
        return {"margin": 1e3 * margin(x), "core": x[:, 0] + shift}

    X, given = points(15), {"core": tr.Normal(mean=290, std=10)}
    result = after(1, X, g(X, 40.0), g, given=given, noise=100.0, rtol=0.3)
    assert says(result, "contradict")


def test_a_wrong_gradient_is_named_by_its_rows_although_another_row_is_left_out():
    study, X = tr.Study(RS, gradient=True, seed=0), points(1)
    study.tell(X, margin(X) + 9)
    with pytest.warns(UserWarning, match="told before"):
        study.tell(X, margin(X))
    with pytest.raises(ValueError, match="sign is reversed") as caught:
        for _ in range(10):
            study.tell(x := study.ask(), margin(x), gradient=[[-1.0, 1.0]])
    assert f"to run {len(study.data[0]) - 1} " in str(caught.value)


def test_a_restored_study_keeps_its_judgement_with_or_without_its_checkpoint(tmp_path):
    X = points(15)
    first = after(2, X, margin(X) + 2, directory=tmp_path)
    assert tr.Study.load(tmp_path).result().notes == first.notes
    (tmp_path / "checkpoint.json").unlink()
    assert says(tr.Study.load(tmp_path).result(), "all given runs, rows 0 to 14")


@pytest.mark.parametrize("question", ["tail", "sweep", "design"])
def test_every_question_checks_its_rows(question):
    """The parameter's range is 50 times the scatter, so the difference is tiny beside g."""
    scatter = {"x": tr.Normal(mean=0, std=1)}
    inputs, ranges = tr.Inputs(scatter), {"c": (2.0, 52.0)}
    x, c = torch.linspace(-4, 4, 14).double() + 0.01234567, 2 + 50 * torch.linspace(0, 1, 14) ** 3
    c = c.double()[torch.arange(14) * 5 % 14] if question != "tail" else 0 * x + 3
    options = {"data": ({"x": x, "c": c}, c - x + 0.01), "max_calls": 16, "seed": 0}

    def g(x, c):
        return c - x

    if question == "tail":
        answer = tr.exceedance(g, tr.Inputs({**scatter, "c": 3}), 1e-3, side="lower", **options)
    elif question == "sweep":
        answer = tr.sweep(g, inputs, ranges, **options)
    else:
        answer = tr.design(g, inputs, ranges, cost=lambda c: c, target_beta=3, **options)
    assert says(answer, "all given runs")
