"""The checks that the tests of whole studies share must themselves be able to fail."""

import contextlib
from types import SimpleNamespace

import pytest

from tests.truth import assert_agrees, assert_quantile_agrees, assert_right, nearly_always, roughly


def answer(pf=1e-13, factor=1.04, status="converged"):
    return SimpleNamespace(pf=pf, interval=(pf / factor, pf * factor), status=status)


@pytest.mark.parametrize("truth", [0.92e-13, 1e-13, 1.08e-13])
def test_an_answer_that_narrowly_misses_the_truth_is_right(truth):
    assert_right(answer(), truth)
    assert answer().pf == roughly(truth)


@pytest.mark.parametrize(
    "wrong",
    [answer(1.2e-13), answer(0.8e-13), answer(1.02e-13, 1.001), answer(factor=1.06)],
    ids=["too high", "too low", "too sure", "too vague"],
)
def test_a_biased_estimate_or_an_unfit_interval_is_not_right(wrong):
    with pytest.raises(AssertionError):
        assert_right(wrong, 1e-13)


def test_an_unfinished_study_can_agree_but_is_not_right():
    unfinished = answer(status="max_calls")
    assert_agrees(unfinished, 1e-13)
    with pytest.raises(AssertionError):
        assert_right(unfinished, 1e-13)


def test_a_quantile_agrees_only_with_levels_near_its_interval():
    quantile = SimpleNamespace(value=-5.0, interval=(-5.1, -4.8))
    assert_quantile_agrees(quantile, -4.5)
    with pytest.raises(AssertionError):
        assert_quantile_agrees(quantile, -5.5)


def test_tiny_probabilities_are_told_apart():
    assert answer(2e-13).pf != roughly(1e-13)


@pytest.mark.parametrize(
    ("unlucky", "passes"), [({1, 2}, True), ({0}, True), ({0, 1}, False), ({0, 2}, False)]
)
def test_one_unlucky_seed_is_forgiven_only_if_two_others_pass(unlucky, passes):
    @nearly_always
    def check(seed):
        assert seed not in unlucky

    with contextlib.nullcontext() if passes else pytest.raises(AssertionError):
        check()
